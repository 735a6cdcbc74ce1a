// The store, the policy and the engine, through a real client, on a clock that the test drives.

#include <map>
#include <set>

#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

std::string KeyOf(uint64_t number) { return StrCat("key", number); }

void Fill(Client& client, uint64_t first_key, uint64_t total_bytes, size_t value_size) {
  const std::string value(value_size, 'v');
  for (uint64_t i = 0; i < total_bytes / (value_size + 50); ++i) {
    ASSERT_OK(client.Set(KeyOf(first_key + i), value));
  }
}

constexpr auto kStaged = LeaseOptions::Policy::kStaged;
constexpr auto kLease = LeaseOptions::Policy::kLease;

// What the store must hold: everything written, less the evictions that it admits to.
class Model final : public StoreObserver {
 public:
  void OnStep() override {}
  void OnEvict(const proto::RecordHeader& record) override {
    EXPECT_FALSE(record.lease.leased());
    EXPECT_LE(record.lease.expires(), engine->Now());
    EXPECT_EQ(values.erase(std::string(record.key())), 1);
  }

  Engine* engine = nullptr;
  std::map<std::string, std::string> values;
};

class RandomWork : public testing::TestWithParam<int> {};
INSTANTIATE_TEST_SUITE_P(Seeds, RandomWork, testing::Range(0, 12));

TEST_P(RandomWork, MatchesAMapAndEvictsOnlyTheUnleased) {
  Random random(GetParam());
  Model model;
  const bool fixed = GetParam() % 2 == 1;
  const int largest_log = GetParam() < 4 ? 6 : 17;  // The first four need overflow blocks.
  Rig rig(largest_log == 6 ? kMiB / 2 : kMiB,
          {.lease = {.policy = GetParam() / 2 % 2 == 0 ? kStaged : kLease,
                     .fixed_term = fixed ? std::optional(400ms) : std::nullopt},
           .observer = &model});
  model.engine = &rig.engine();
  const auto client = rig.NewClient();

  for (uint64_t step = 0; step < 40'000; ++step) {
    rig.clock().SleepFor(Duration(random.Below(200'000)));
    const std::string key = KeyOf(random.Below(1 + random.Below(largest_log == 6 ? 40'000 : 1000)));
    const uint64_t choice = random.Below(20);
    if (choice < 10) {
      const size_t size = std::min(random.Below(uint64_t{1} << random.Below(largest_log + 1)),
                                   rig.layout().assured_value_bytes);
      std::string value = Pattern(key, step, size);
      ASSERT_OK(client->Set(key, value));
      model.values[key] = std::move(value);
    } else if (choice == 10) {
      ASSERT_EQ(client->Delete(key).ok(), model.values.erase(key) == 1);
    } else {
      const auto expected = model.values.find(key);
      ASSERT_EQ(ValueOf(*client, key), expected == model.values.end() ? kMiss : expected->second);
    }
    if (step % 256 == 0)
      ASSERT_LE(Stat(*client, "leased_bytes"), rig.layout().budget().max_leased_bytes);
  }
  EXPECT_GT(Stat(*client, "evictions"), 1000);
  EXPECT_EQ(Stat(*client, "records"), model.values.size());

  ASSERT_OK(client->Flush());
  for (const char* name : {"records", "used_bytes", "leased_bytes", "transfer_bytes"}) {
    EXPECT_EQ(Stat(*client, name), 0) << name;
  }
  const std::string_view index =
      rig.region().substr(0, rig.layout().buckets * sizeof(proto::Bucket));
  EXPECT_EQ(index.find_first_not_of('\0'), std::string_view::npos);
}

TEST(FullCache, TakesATenthOfItsMemoryAndKeepsEveryLeasedRecord) {
  Rig rig(4 * kMiB, {.lease = {.policy = kLease, .fixed_term = 1h}});
  const auto client = rig.NewClient();
  // Deleting every tenth scatters the memory that is not leased over the whole arena.
  for (uint64_t i = 0; Stat(*client, "leases_denied") == 0; ++i) {
    ASSERT_OK(client->Set(KeyOf(i), Pattern(KeyOf(i), 0, 900 + i % 200)));
  }
  const auto leased = static_cast<uint64_t>(Stat(*client, "records")) - 1;
  for (uint64_t i = 0; i < leased; i += 10) ASSERT_OK(client->Delete(KeyOf(i)));
  Fill(*client, 1'000'000, 8 * kMiB, 100);

  for (int round = 0; round < 3; ++round) {
    const std::string key(proto::kMaxKeyBytes, static_cast<char>('a' + round % 2));
    const std::string large = Pattern(key, round, 4 * kMiB / 10);
    ASSERT_OK(client->Set(key, large));
    EXPECT_TRUE(ValueOf(*client, key) == large);
  }
  for (uint64_t i = 0; i < leased; ++i) {
    ASSERT_EQ(ValueOf(*client, KeyOf(i)),
              i % 10 == 0 ? kMiss : Pattern(KeyOf(i), 0, 900 + i % 200));
  }
}

TEST(FullCache, ARefusedSetDeletesItsKeyAndOtherWritesChangeNothing) {
  Rig rig(kMiB, {.lease = {.fixed_term = 1h}});
  const auto client = rig.NewClient();
  ASSERT_OK(client->Set("key", "old"));
  Fill(*client, 0, 2 * kMiB, 1000);
  const double records = Stat(*client, "records");
  std::string value;
  RecordInfo info;
  ASSERT_OK(client->Get("key", &value, &info));

  const std::string large(kMiB / 2, 'x');
  EXPECT_THAT(client->CompareAndSet("key", large, info.version), Is(Code::kNoRoom, "--memory"));
  EXPECT_THAT(client->Add("other", large), Is(Code::kNoRoom));
  EXPECT_EQ(ValueOf(*client, "key"), "old");
  EXPECT_THAT(client->Set("key", large), Is(Code::kNoRoom, "up to 102.4KiB always fit"));
  EXPECT_EQ(ValueOf(*client, "key"), kMiss);
  EXPECT_EQ(Stat(*client, "records"), records - 1);
  EXPECT_EQ(Stat(*client, "refused"), 3);
}

// If it did, a reader could see the key absent between the eviction and the write.
TEST(FullCache, ACompareAndSetMakesRoomWithoutEvictingItsKey) {
  for (const auto policy : {kStaged, kLease}) {
    Model model;
    Rig rig(kMiB, {.lease = {.policy = policy, .fixed_term = 1h}, .observer = &model});
    model.engine = &rig.engine();
    const auto client = rig.NewClient();
    // The first keys take all the leases. Of the others, the oldest is always the next victim.
    std::map<uint64_t, uint64_t> versions;
    for (uint64_t i = 0; i < 2000; ++i) {
      std::string value(1000, 'v');
      ASSERT_OK(client->Set(KeyOf(i), model.values[KeyOf(i)] = value));
      RecordInfo info;
      ASSERT_OK(client->Get(KeyOf(i), &value, &info));
      if (i >= 1000) versions[i] = info.version;
    }
    int replaced = 0;
    for (const auto& [number, version] : versions) {
      const std::string key = KeyOf(number);
      if (!model.values.contains(key)) continue;
      ASSERT_OK(client->CompareAndSet(key, std::string(9000, 'w'), version));
      ASSERT_TRUE(model.values.contains(key)) << key;
      ++replaced;
    }
    EXPECT_GT(replaced, 5);
  }
}

TEST(FullCache, AValueThatGrowsKeepsItsLease) {
  Rig rig(4 * kMiB, {.lease = {.fixed_term = 1h}});
  const auto client = rig.NewClient();
  ASSERT_OK(client->Set("key", "small"));
  Fill(*client, 0, 8 * kMiB, 100);
  ASSERT_OK(client->Set("key", std::string(40'000, 'x')));
  Fill(*client, 1'000'000, 8 * kMiB, 100);
  EXPECT_OK(client->Exists("key"));
}

TEST(Batches, StopAtTheirDeadlineThoughNoReadWaits) {
  Rig rig(kMiB);
  const auto client = rig.NewClient({}, [&](const RemoteRead&) { rig.clock().SleepFor(1ms); });
  ASSERT_OK(client->Set("key", "v"));
  std::vector<GetResult> results;
  client->GetBatch(std::vector<std::string_view>(320, "key"), &results, {.timeout = 100ms});
  EXPECT_OK(results[99].status);
  EXPECT_THAT(results[150].status, Is(Code::kDeadlineExceeded));
}

TEST(FullCache, GivesUpWhatItOnlyHoldsForALargeValue) {
  Rig rig(kMiB, {.lease = {.policy = kLease}});
  const auto client = rig.NewClient();
  for (uint64_t i = 0; i < 1000; ++i) {
    rig.clock().SleepFor(2ms);
    ASSERT_OK(client->Set(KeyOf(i), std::string(1000, 'v')));
  }
  const std::string large(kMiB * 3 / 4, 'x');
  EXPECT_THAT(client->Set("key", large), Is(Code::kNoRoom));
  rig.clock().SleepFor(TermController::kLongestPromise);
  EXPECT_OK(client->Set("key", large));
}

TEST(FullCache, MemoryFlowsBetweenSizes) {
  for (const auto policy : {kStaged, kLease}) {
    Rig rig(16 * kMiB, {.lease = {.policy = policy}});
    const auto client = rig.NewClient();
    uint64_t first_key = 0;
    for (const size_t size : {100, 500'000, 100, 20'000}) {
      for (int part = 0; part < 16; ++part) {
        Fill(*client, first_key += 1'000'000, 4 * kMiB, size);
        rig.clock().SleepFor(1s);
      }
      const double block = BytesWithOverflow(GranulesFor(Attributes().ShapeFor(11, size)));
      EXPECT_NEAR(Stat(*client, "records") * block / Stat(*client, "capacity_bytes"), 0.97, 0.04)
          << size;
    }
  }
}

TEST(Leases, ReadsRenewAndExistsDoesNot) {
  Rig rig(kMiB, {.lease = {.policy = kLease, .fixed_term = 1s}});
  const auto client = rig.NewClient();
  for (const char* key : {"read", "probed", "ignored"}) ASSERT_OK(client->Set(key, "v"));
  for (uint64_t round = 0; round < 100; ++round) {
    rig.clock().SleepFor(100ms);
    ASSERT_EQ(ValueOf(*client, "read"), "v");
    (void)client->Exists("probed");
    Fill(*client, round * 1000, 40 * kKiB, 1000);
  }
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
  EXPECT_NEAR(Stat(*client, "renewals"), 33, 2);
  EXPECT_TRUE(client->Exists("probed").IsNotFound());
  EXPECT_TRUE(client->Exists("ignored").IsNotFound());
}

TEST(Leases, AnExpiredRecordIsServedAndRevived) {
  Rig rig(kMiB, {.lease = {.policy = kLease, .fixed_term = 1s}});
  const auto client = rig.NewClient();
  ASSERT_OK(client->Set("key", "v"));
  rig.clock().SleepFor(1h);
  rig.engine().Tick(rig.engine().Now());
  EXPECT_EQ(Stat(*client, "leased_bytes"), 0);
  EXPECT_EQ(ValueOf(*client, "key"), "v");
  EXPECT_GT(Stat(*client, "leased_bytes"), 0);
}

TEST(Ttl, EndsExactlyForEveryVerbWhateverTheLease) {
  Rig rig(kMiB, {.lease = {.fixed_term = 1h}});
  const auto client = rig.NewClient();
  ASSERT_OK(client->Flush());
  for (const char* key : {"get", "add", "touch", "del", "kept", "cut"}) {
    ASSERT_OK(client->Set(key, "v", {.ttl = key == std::string("cut") ? 1h : 1s}));
  }
  ASSERT_OK(client->Touch("kept", 0s));
  ASSERT_OK(client->Touch("cut", 1s));
  rig.clock().SleepFor(999ms);
  EXPECT_EQ(ValueOf(*client, "get"), "v");
  EXPECT_EQ(ValueOf(*client, "cut"), "v");
  rig.clock().SleepFor(1ms);
  EXPECT_EQ(ValueOf(*client, "get"), kMiss);
  EXPECT_EQ(ValueOf(*client, "cut"), kMiss);
  EXPECT_EQ(ValueOf(*client, "kept"), "v");
  EXPECT_OK(client->Add("add", "new"));
  EXPECT_TRUE(client->Touch("touch", 1h).IsNotFound());
  EXPECT_TRUE(client->Delete("del").IsNotFound());
}

TEST(Start, IsSilentAboutKeysForOneTrustTerm) {
  Rig rig(kMiB);
  const auto client = rig.NewClient();
  EXPECT_EQ(Stat(*client, "uptime_s"), 0);
  std::string value;
  EXPECT_THAT(client->Get("key", &value, nullptr, {.timeout = 1s}), Is(Code::kDeadlineExceeded));
  EXPECT_EQ(ValueOf(*client, "key"), kMiss);
  EXPECT_EQ(Stat(*client, "uptime_s"), Seconds(proto::kTrustTerm));
}

TEST(Start, IsSilentOnlyWhileAFormerServerMayBeTrustedAndRecordsEachTrustFirst) {
  Rig rig(kMiB);
  Instant recorded_until;
  int records = 0;
  rig.engine().Succeed({.silence = 300ms, .record_trust = [&](Duration left) {
                          recorded_until = rig.clock().Now() + left;
                          ++records;
                        }});
  const auto client = rig.NewClient();
  ASSERT_OK(client->Set("key", "value"));
  EXPECT_EQ(Stat(*client, "uptime_s"), 0.3);
  for (int i = 0; i < 1000; ++i, rig.clock().SleepFor(1ms)) {
    ASSERT_OK(client->Exists("key"));
    ASSERT_GE(recorded_until, rig.clock().Now() + proto::kTrustTerm);
  }
  EXPECT_LT(records, 12);
}

TEST(Versions, RiseWithTheClockAndPastAnotherMembers) {
  const ServerTime now(1s);
  VersionClock former(100s);
  const uint64_t first = former.Take(now);
  EXPECT_GT(former.Take(now), first);
  EXPECT_GT(VersionClock(101s).Take(ServerTime(1us)), former.Take(now));

  VersionClock behind(40s);
  behind.Observe(UINT64_MAX, now);
  EXPECT_LT(behind.Take(now), first);
  behind.Observe(first, now);
  EXPECT_GT(behind.Take(now), first);
}

TEST(Handover, VoidsOnlyTheFillTicketsOfTheShardThatMoves) {
  Rig rig(kMiB);
  Ownership& ownership = rig.engine().JoinCluster();
  ownership.SetAuthority(ServerTime(1h));
  for (size_t shard = 0; shard < cluster::kShards; ++shard)
    ownership.Set(shard, Ownership::State::kOwned);
  const auto client = rig.NewClient();
  for (const std::string key : {"moves", "stays"}) {
    const auto load_during_handover = [&](std::string* value) {
      std::string records;
      rig.engine().TakeRecords(cluster::ShardOf("moves"), 0ns, records, rig.engine().Now());
      *value = "loaded";
      return Status();
    };
    std::string value;
    ASSERT_OK(client->GetOrLoad(key, load_during_handover, &value));
    EXPECT_EQ(ValueOf(*client, key), key == "stays" ? "loaded" : kMiss);
  }
}

TEST(Partitions, ShareTheKeysAndNeverRepeatAVersion) {
  Rig rig(4 * kGiB, {}, /*threads=*/2);
  const auto client = rig.NewClient();
  ASSERT_EQ(Stat(*client, "partitions"), 3);
  std::set<uint64_t> versions;
  for (uint64_t i = 0; i < 3000; ++i) {
    ASSERT_OK(client->Set(KeyOf(i), KeyOf(i)));
    std::string value;
    RecordInfo info;
    ASSERT_OK(client->Get(KeyOf(i), &value, &info));
    ASSERT_EQ(value, KeyOf(i));
    ASSERT_TRUE(versions.insert(info.version).second);
    rig.clock().SleepFor(1us);
  }
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
  ASSERT_OK(client->Flush());
  EXPECT_EQ(Stat(*client, "records"), 0);
}

}  // namespace
}  // namespace leasekv::server
