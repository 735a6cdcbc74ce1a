// Tiny records: their short headers, and the overflow blocks that hold their index entries.

#include <map>

#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

std::string TinyKey(uint64_t number) { return StrCat(1'000'000'000 + number); }

// Each value is its key. Returns how many were written.
uint64_t FillWithTinyRecords(Client& client) {
  uint64_t count = 0;
  while (Stat(client, "evictions") == 0) {
    for (const uint64_t end = count + 64; count < end; ++count)
      EXPECT_OK(client.Set(TinyKey(count), TinyKey(count)));
  }
  return count;
}

TEST(TinyRecords, TakeUnder76BytesEachAndAreAllReadOneSidedly) {
  Rig rig(kMiB);
  const auto writer = rig.NewClient();
  const uint64_t written = FillWithTinyRecords(*writer);
  const double held = Stat(*writer, "records");
  EXPECT_GT(held, kMiB / 76);

  const auto reader = rig.NewClient();
  uint64_t found = 0;
  for (uint64_t i = 0; i < written; ++i)
    found += ValueOf(*reader, TinyKey(i)) == TinyKey(i) ? 1 : 0;
  EXPECT_EQ(found, held);
  EXPECT_LT(reader->counters().reads, 3 * written);
  EXPECT_LT(Stat(*writer, "served_gets"), held / 500);  // Two keys of a bucket may share a tag.
}

TEST(TinyRecords, GiveTheirIndexMemoryBackToLargerOnes) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  FillWithTinyRecords(*client);
  constexpr size_t kSize = 2000;
  for (int i = 0; i < 2000; ++i, rig.clock().SleepFor(5ms))
    ASSERT_OK(client->Set(TinyKey(1'000'000 + i), std::string(kSize, 'v')));
  EXPECT_EQ(Stat(*client, "used_bytes"),
            Stat(*client, "records") * GranulesFor({10, kSize}) * kGranuleBytes);
}

TEST(TinyRecords, UnderLeaseLeaveRoomForTheAssuredValue) {
  Rig rig(kMiB, {.lease = {.policy = LeaseOptions::Policy::kLease, .fixed_term = 1h}});
  const auto client = rig.NewClient();
  uint64_t count = 0;
  for (; Stat(*client, "leases_denied") == 0; ++count) ASSERT_OK(client->Set(StrCat(count), ""));
  for (uint64_t i = 0; i < 10'000; ++i) ASSERT_OK(client->Set(TinyKey(i), ""));
  ASSERT_OK(client->Set("large", std::string(rig.layout().assured_value_bytes, 'v')));
  for (uint64_t i = 0; i + 1 < count; ++i) ASSERT_EQ(ValueOf(*client, StrCat(i)), "") << i;
}

TEST(TinyRecords, KeepTheirValueAndVersionWhenATouchLengthensTheHeaderInAFullCache) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  int touched = 0;
  for (uint64_t i = FillWithTinyRecords(*client); i-- > 0;) {
    std::string value;
    RecordInfo before;
    RecordInfo after;
    Duration ttl{};
    if (client->Get(TinyKey(i), &value, &before).IsNotFound()) continue;
    ASSERT_OK(client->Touch(TinyKey(i), 1h));
    ASSERT_OK(client->Get(TinyKey(i), &value, &after));
    ASSERT_OK(client->GetTtl(TinyKey(i), &ttl));
    ASSERT_TRUE(value == TinyKey(i) && after.version == before.version && ttl > 59min) << i;
    ++touched;
  }
  EXPECT_GT(touched, 10'000);
}

TEST(Headers, ChangeWithFlagsAndSizeWhileAReaderKeepsTheAddress) {
  Rig rig(kMiB);
  const auto writer = rig.NewClient();
  const auto reader = rig.NewClient();
  for (size_t size = 520; size > 440; --size) {
    for (const uint32_t flags : {7, 0}) {
      const std::string written(size, static_cast<char>('a' + flags));
      ASSERT_OK(writer->Set("key", written, {.flags = flags}));
      std::string value;
      RecordInfo info;
      ASSERT_OK(reader->Get("key", &value, &info));
      ASSERT_TRUE(value == written && info.flags == flags) << size;
    }
  }
  EXPECT_EQ(Stat(*writer, "served_gets"), 0);
}

// With such long keys, pages end in the middle of buckets.
TEST(Listing, GivesEachLastingKeyOnceWhileOthersOfItsBucketComeAndGo) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  const auto other = rig.NewClient();
  const proto::Geometry& geometry = rig.engine().geometry();
  std::map<std::string, int> lasting;
  std::vector<std::string> passing;
  for (int number = 0; passing.size() < 100; ++number) {
    const std::string key = StrCat(number, std::string(1000, 'k'));
    if (geometry.HomeBucket(geometry.HashKey(key)) % (geometry.bucket_count - 1) != 0) continue;
    ASSERT_OK(client->Set(key, ""));
    lasting.size() == passing.size() ? void(lasting[key]) : passing.push_back(key);
  }
  ASSERT_OK(client->ListKeys("", [&](std::string_view key) {
    if (const auto found = lasting.find(std::string(key)); found != lasting.end()) ++found->second;
    if (passing.empty()) return true;
    EXPECT_OK(other->Delete(passing.back()));
    passing.pop_back();
    return true;
  }));
  EXPECT_THAT(lasting, testing::Each(testing::Pair(testing::_, 1)));
}

}  // namespace
}  // namespace leasekv::server
