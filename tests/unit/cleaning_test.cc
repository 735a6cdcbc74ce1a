// Expired records give up their room, and freed memory gives up its contents.

#include <map>

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

void CleanForASecond(Rig& rig) {
  for (const Instant end = rig.clock().Now() + 1s; rig.clock().Now() < end;)
    rig.clock().SleepFor(rig.engine().Clean(rig.engine().Now()) + 100us);
}

TEST(ExpiryIndex, AlwaysNamesTheEarliestBucket) {
  Random random(1);
  for (const uint64_t buckets : {1, 8, 9, 1000}) {
    ExpiryIndex index(buckets);
    std::vector<ServerTime> earliest(buckets, proto::kNever);
    for (int i = 0; i < 2000; ++i) {
      const uint64_t bucket = random.Below(buckets);
      const ServerTime time(Duration(1 + random.Below(1'000'000)));
      if (random.Below(3) == 0) {
        index.Reset(bucket, earliest[bucket] = time);
      } else {
        index.Add(bucket, time);
        earliest[bucket] = std::min(earliest[bucket], time);
      }
      const ServerTime first = *std::min_element(earliest.begin(), earliest.end());
      ASSERT_EQ(earliest[index.EarliestBucket()], first);
      ASSERT_TRUE(index.HasDue(first) && !index.HasDue(first - 1ns));
    }
  }
}

TEST(Expiry, WithHalfOfAFullCacheExpiredAsManyNewWritesEvictNothing) {
  for (const auto& [old_size, new_size] :
       {std::pair<size_t, size_t>(10, 10), {1000, 1000}, {200, 3000}}) {
    Rig rig(kMiB, {.lease = {.fixed_term = 1h}});
    const auto client = rig.NewClient();
    uint64_t brief = 0;
    for (; Stat(*client, "evictions") == 0; ++brief) {
      ASSERT_OK(client->Set(StrCat("live", 10'000 + brief), std::string(old_size, 'v')));
      ASSERT_OK(
          client->Set(StrCat("gone", 10'000 + brief), std::string(old_size, 'v'), {.ttl = 1s}));
    }
    const double evictions = Stat(*client, "evictions");
    rig.clock().SleepFor(1s);
    // A value of another size leaves the spare memory free, to compact with. Other tiny keys need
    // other overflow blocks.
    const uint64_t percent = old_size != new_size ? 96 : old_size == 10 ? 99 : 100;
    const uint64_t count =
        (brief - 2) * GranulesFor({9, old_size}) / GranulesFor({9, new_size}) * percent / 100;
    for (uint64_t i = 0; i < count; ++i)
      ASSERT_OK(client->Set(StrCat("next", 10'000 + i), std::string(new_size, 'v'), {.ttl = 1h}));
    EXPECT_EQ(Stat(*client, "evictions"), evictions) << old_size;
  }
}

TEST(Expiry, RecordsGoInTheBackgroundHoweverTheyGotTheirTtl) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  for (int i = 0; i < 500; ++i) {
    for (const char* way : {"set", "touched", "overwritten", "grown", "extended", "kept"})
      ASSERT_OK(
          client->Set(StrCat(way, i), "v", {.ttl = way[0] == 's' || way[0] == 'e' ? 2s : 1h}));
    ASSERT_OK(client->Touch(StrCat("touched", i), 2s));
    ASSERT_OK(client->Set(StrCat("overwritten", i), "w", {.ttl = 2s, .lease_for = 60s}));
    ASSERT_OK(client->Set(StrCat("grown", i), std::string(100, 'w'), {.ttl = 2s}));
    ASSERT_OK(client->Touch(StrCat("extended", i), 1h));
  }
  CleanForASecond(rig);
  EXPECT_EQ(Stat(*client, "records"), 3000);
  rig.clock().SleepFor(1s);
  CleanForASecond(rig);
  EXPECT_EQ(Stat(*client, "records"), 1000);
  EXPECT_EQ(Stat(*client, "expirations"), 2000);
}

// Each value is one byte repeated, so the memory must hold exactly as many of them as are alive.
TEST(Wiping, OnlyTheLiveValuesRemainAfterAnyMixOfWrites) {
  constexpr char kMark = '\xa5';
  Random random(1);
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  for (int round = 0; round < 12; ++round) {
    for (int i = 0; i < 1500; ++i, rig.clock().SleepFor(1ms)) {
      const std::string key = StrCat(random.Below(800));
      const std::string value(8 + random.Below(uint64_t{1} << random.Below(16)), kMark);
      const uint64_t choice = random.Below(10);
      if (choice == 0) {
        (void)client->Delete(key);
      } else if (choice == 1) {
        (void)client->Append(key, value);
      } else {
        ASSERT_OK(client->Set(key, value, {.ttl = choice == 2 ? 300ms : 0ms}));
      }
    }
    if (round % 4 == 3) ASSERT_OK(client->Flush());
    CleanForASecond(rig);
    size_t alive = 0;
    for (int key = 0; key < 800; ++key) {
      if (std::string value; client->Get(StrCat(key), &value).ok()) alive += value.size();
    }
    // A header can have the byte by chance, but hardly four in a row.
    size_t found = 0;
    const std::string_view region = rig.region();
    for (size_t at = region.find(kMark); at != std::string_view::npos;) {
      const size_t end = std::min(region.find_first_not_of(kMark, at), region.size());
      found += end - at >= 4 ? end - at : 0;
      at = region.find(kMark, end);
    }
    ASSERT_NEAR(found, alive, 3) << round;
  }
  EXPECT_GT(Stat(*client, "evictions"), 100);
  EXPECT_GT(Stat(*client, "moves"), 100);
}

TEST(Wiping, AnUploadThatStallsDoesNotKeepOldBytesInItsBlock) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  const std::string secret(50'000, 's');
  ASSERT_OK(client->Set("old", secret));
  ASSERT_OK(client->Delete("old"));
  const proto::Command command{.op = proto::Op::kSet, .key = "new"};
  Execution set(command, kNoConnection, secret.size());
  ASSERT_EQ(rig.engine().BeginUpload(set, rig.engine().Now()), Progress::kDone);
  set.upload()->Append("first part");
  CleanForASecond(rig);
  ASSERT_NE(rig.region().find("ssssssss"), std::string_view::npos);
  for (int tick = 0; tick < 2; ++tick) set.upload()->WipeIfSlow();
  EXPECT_EQ(rig.region().find("ssssssss"), std::string_view::npos);
  EXPECT_EQ(set.upload()->value(), "first part");
}

}  // namespace
}  // namespace leasekv::server
