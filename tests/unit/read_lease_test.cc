// Read leases through the real client, keeper, session and engine, on a clock that the test drives.

#include <cmath>
#include <map>
#include <random>

#include "common/zipf.h"
#include "tests/support/lru.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

class ReadLeases : public testing::Test {
 protected:
  explicit ReadLeases(const ReadLeaseOptions& options = {.max_term = 5s, .fixed_term = 5s},
                      const LeaseOptions& residency = {})
      : rig(4 * kMiB, {residency, options}) {
    EXPECT_OK(writer->Flush());
  }

  static bool IsLocalHit(Client& client, std::string_view key) {
    const uint64_t before = client.counters().local_hits;
    ValueOf(client, key);
    return client.counters().local_hits > before;
  }

  void Cache(std::string_view key) {
    for (int i = 0; i < 2; ++i) ValueOf(*reader, key);
    rig.Pass(10ms);
    ASSERT_TRUE(IsLocalHit(*reader, key));
  }

  template <typename Call>
  Duration Time(Call call) {
    const Instant start = rig.clock().Now();
    call();
    return rig.clock().Now() - start;
  }

  Rig rig;
  Rig::Cache& cache = rig.NewCache({.bytes = kMiB});
  std::unique_ptr<Client> writer = rig.NewClient({.timeout = 1min});
  std::unique_ptr<Client> reader = rig.NewClient(cache);
};

TEST_F(ReadLeases, AreAllRecalledBeforeAnAtomicBatchChangesAnyKey) {
  for (const char* key : {"set", "deleted", "checked"}) {
    ASSERT_OK(writer->Set(key, "old"));
    Cache(key);
  }
  const auto other = rig.NewClient();
  int waits = 0;
  cache.stopped = true;
  rig.on_wait = [&] {
    if (!cache.stopped) return;
    EXPECT_EQ(ValueOf(*other, "new"), kMiss);
    EXPECT_EQ(ValueOf(*other, "set") + ValueOf(*other, "deleted"), "oldold");
    cache.stopped = ++waits < 20;
  };
  ASSERT_OK(writer->WriteAtomically(
      std::vector<AtomicWrite>{{.key = "new", .value = "new"},
                               {.key = "set", .value = "new"},
                               {.kind = AtomicWrite::Kind::kDelete, .key = "deleted"},
                               {.kind = AtomicWrite::Kind::kCheck, .key = "checked"}}));
  EXPECT_EQ(waits, 20);
  EXPECT_EQ(ValueOf(*reader, "set"), "new");
  EXPECT_EQ(ValueOf(*reader, "deleted"), kMiss);
  EXPECT_TRUE(IsLocalHit(*reader, "checked"));
}

TEST_F(ReadLeases, AreRecalledByCountersAppendsAndGetAndTouch) {
  ASSERT_OK(writer->Set("key", "1"));
  Cache("key");
  ASSERT_OK(writer->Increment("key", 1));
  EXPECT_EQ(ValueOf(*reader, "key"), "2");
  Cache("key");
  ASSERT_OK(writer->Append("key", "0"));
  EXPECT_EQ(ValueOf(*reader, "key"), "20");
  Cache("key");
  std::string value;
  ASSERT_OK(writer->GetAndTouch("key", 1ms, &value));
  rig.Pass(2ms);
  EXPECT_EQ(ValueOf(*reader, "key"), kMiss);
}

TEST_F(ReadLeases, AreExtendedAheadOfTimeWhileReadAndDroppedWhenNot) {
  ASSERT_OK(writer->Set("key", "v", {.flags = 7}));
  Cache("key");
  for (int i = 0; i < 300; ++i) {
    rig.Pass(100ms);
    ASSERT_TRUE(IsLocalHit(*reader, "key"));
  }
  std::string value;
  RecordInfo info;
  ASSERT_OK(reader->Get("key", &value, &info));
  EXPECT_EQ(info.flags, 7);
  rig.Pass(20s);
  EXPECT_EQ(Stat(*writer, "read_leases"), 0);
  EXPECT_OK(writer->CompareAndSet("key", "w", info.version));
}

TEST_F(ReadLeases, ATtlOfOneSecondUnderALongerLeaseIsAMissAt1200Ms) {
  ASSERT_OK(writer->Set("key", "v", {.ttl = 1s}));
  Cache("key");
  cache.stopped = true;
  rig.Pass(1190ms);
  EXPECT_EQ(ValueOf(*reader, "key"), kMiss);
}

TEST_F(ReadLeases, AShortenedTtlIsAMissAt1200Ms) {
  ASSERT_OK(writer->Set("key", "v", {.ttl = 1h}));
  Cache("key");
  ASSERT_OK(writer->Touch("key", 1s));
  Cache("key");
  rig.Pass(1190ms);
  EXPECT_EQ(ValueOf(*reader, "key"), kMiss);
}

TEST_F(ReadLeases, AClientReadsItsOwnWriteAtOnce) {
  EXPECT_EQ(ValueOf(*reader, "key"), kMiss);
  for (const char* value : {"one", "two"}) {
    ASSERT_OK(reader->Set("key", value));
    EXPECT_EQ(ValueOf(*reader, "key"), value);
    Cache("key");
  }
}

TEST_F(ReadLeases, EveryRouteThatChangesAValueRecallsIt) {
  const std::string large(100'000, 'x');
  const std::string too_large(8 * kMiB, 'x');
  RecordInfo info;
  const std::vector<std::pair<std::function<Status()>, std::string_view>> routes = {
      {[&] { return writer->Set("key", "new"); }, "new"},
      {[&] { return writer->Set("key", large); }, large},
      {[&] { return writer->Set("key", too_large); }, kMiss},
      {[&] { return writer->CompareAndSet("key", "new", info.version); }, "new"},
      {[&] {
         return writer->SetBatch(std::vector<KeyValue>{{"key", "new"}}).front();
       },
       "new"},
      {[&] { return writer->Touch("key", 1ns); }, kMiss},
      {[&] { return writer->Delete("key"); }, kMiss},
      {[&] { return writer->Flush(); }, kMiss},
  };
  for (const auto& [change, expected] : routes) {
    ASSERT_OK(writer->Set("key", "old"));
    Cache("key");
    std::string value;
    ASSERT_OK(reader->Get("key", &value, &info));
    EXPECT_LT(Time([&change = change] { (void)change(); }), 10ms);
    rig.clock().SleepFor(1us);
    EXPECT_TRUE(ValueOf(*reader, "key") == expected);
  }
  EXPECT_EQ(Stat(*writer, "recalls"), routes.size());
}

TEST_F(ReadLeases, AWriteThatChangesNothingRecallsNothing) {
  ASSERT_OK(writer->Set("key", "v"));
  Cache("key");
  EXPECT_THAT(writer->Add("key", "w"), Is(Code::kAlreadyExists));
  EXPECT_THAT(writer->CompareAndSet("key", "w", 1), Is(Code::kVersionMismatch));
  EXPECT_TRUE(IsLocalHit(*reader, "key"));
}

TEST_F(ReadLeases, ARecallThatOvertakesTheGrantLeavesNothingCached) {
  ASSERT_OK(writer->Set("key", "old"));
  cache.hold_grants = true;
  for (int i = 0; i < 2; ++i) ValueOf(*reader, "key");
  rig.Pass(10ms);
  ASSERT_EQ(Stat(*writer, "read_leases"), 1);
  // A touch keeps the version, so the late grant names a version that is cached again.
  EXPECT_LT(Time([&] { ASSERT_OK(writer->Touch("key", 500ms)); }), 10ms);
  for (int i = 0; i < 8; ++i) ValueOf(*reader, "key");
  rig.Pass(10ms);
  cache.hold_grants = false;
  rig.Pass(10ms);
  EXPECT_TRUE(IsLocalHit(*reader, "key"));
  cache.stopped = true;
  rig.Pass(500ms);
  EXPECT_EQ(ValueOf(*reader, "key"), kMiss);
}

TEST_F(ReadLeases, AFlushWaitsOutAHolderThatDoesNotAnswer) {
  for (const char* key : {"a", "b"}) {
    ASSERT_OK(writer->Set(key, "v"));
    Cache(key);
  }
  cache.stopped = true;
  EXPECT_NEAR(Seconds(Time([&] { ASSERT_OK(writer->Flush()); })), 5, 0.03);
  for (const char* key : {"a", "b"}) EXPECT_EQ(ValueOf(*reader, key), kMiss);
}

TEST_F(ReadLeases, ACutControlLinkEndsNoLease) {
  ASSERT_OK(writer->Set("key", "old"));
  Cache("key");
  cache.CutLink();
  EXPECT_TRUE(IsLocalHit(*reader, "key"));
  EXPECT_NEAR(Seconds(Time([&] { ASSERT_OK(writer->Set("key", "new")); })), 5, 0.03);
  EXPECT_EQ(ValueOf(*reader, "key"), "new");
  rig.Pass(3s);
  Cache("key");
}

TEST_F(ReadLeases, AWaitingWriteDelaysNoOtherKeyEvenInItsOwnBatch) {
  ASSERT_OK(writer->Set("held", "old"));
  Cache("held");
  cache.stopped = true;
  const std::vector<KeyValue> items = {
      {"held", "first"}, {"held", "second"}, {"free", "v"}, {"held", "third"}};
  EXPECT_THAT(writer->SetBatch(items, {.timeout = 100ms}),
              testing::ElementsAre(Is(Code::kUnknownOutcome), Is(Code::kUnknownOutcome),
                                   Is(Code::kOk), Is(Code::kUnknownOutcome)));
  EXPECT_THAT(writer->SetBatch(items), testing::Each(Is(Code::kOk)));
  EXPECT_EQ(ValueOf(*reader, "held"), "third");
}

TEST_F(ReadLeases, AWaitingLargeWritePinsNoMemory) {
  ASSERT_OK(writer->Set("held", "old"));
  Cache("held");
  cache.stopped = true;
  double most_pinned = 0;
  rig.on_wait = [&] {
    most_pinned = std::max(
        most_pinned, rig.engine().Stats()["transfer_bytes"] * rig.engine().Stats()["read_leases"]);
  };
  EXPECT_GT(Time([&] { ASSERT_OK(writer->Set("held", std::string(400'000, 'x'))); }), 4s);
  EXPECT_EQ(most_pinned, 0);
}

TEST_F(ReadLeases, ValuesThatComeAndGoLeaveNothingBehind) {
  constexpr int kKeys = 3000;
  for (int i = 0; i < kKeys; ++i) {
    ASSERT_OK(writer->Set("key", StrCat(i)));
    for (int read = 0; read < 2; ++read) ValueOf(*reader, "key");
    rig.Pass(3ms);
  }
  EXPECT_GT(Stat(*writer, "recalls"), kKeys / 2);
  EXPECT_LT(cache.keeper->planned_reviews(), 100);
}

TEST_F(ReadLeases, AStoppedHolderDelaysAWriteByWhatIsLeftOfTheTerm) {
  ASSERT_OK(writer->Set("key", "old"));
  Cache("key");
  cache.stopped = true;
  rig.Pass(2s);
  EXPECT_NEAR(Seconds(Time([&] { ASSERT_OK(writer->Set("key", "new")); })), 3, 0.03);
}

TEST_F(ReadLeases, AStreamOfReadersCannotStarveAWriter) {
  ASSERT_OK(writer->Set("key", "old"));
  Cache("key");
  cache.stopped = true;
  // While the write waits for that holder, another is always asking, and would never answer.
  uint64_t grants = 0;
  const uint64_t hash = rig.engine().geometry().HashKey("key");
  std::string value;
  RecordInfo info;
  ASSERT_OK(writer->Get("key", &value, &info));
  rig.on_wait = [&] {
    const auto holder = std::make_shared<Mailbox>([] {});
    grants +=
        rig.engine().GrantReadLease(holder, {{hash, info.version}}, 1, rig.engine().Now()) > 0ns;
  };
  EXPECT_LE(Time([&] { ASSERT_OK(writer->Set("key", "new")); }), 5s);
  EXPECT_EQ(grants, 0);
  EXPECT_GT(Stat(*writer, "read_lease_requests"), 1000);
}

class UnderEviction : public ReadLeases, public testing::WithParamInterface<LeaseOptions> {
 protected:
  UnderEviction() : ReadLeases({.max_term = 5s, .fixed_term = 5s}, GetParam()) {}
};

INSTANTIATE_TEST_SUITE_P(Policies, UnderEviction,
                         testing::Values(LeaseOptions{}, LeaseOptions{.fixed_term = 50ms},
                                         LeaseOptions{.policy = LeaseOptions::Policy::kLease},
                                         LeaseOptions{.policy = LeaseOptions::Policy::kLease,
                                                      .fixed_term = 50ms}));

TEST_P(UnderEviction, AReadLeaseKeepsItsRecordAndHoldsUpNoOtherEviction) {
  ASSERT_OK(writer->Set("key", "v"));
  Cache("key");
  cache.stopped = true;
  double denied_in_the_first_seconds = 0;
  for (int i = 0; i < 90'000; ++i) {
    rig.clock().SleepFor(50us);
    ASSERT_OK(writer->Set(StrCat(i), std::string(1000, 'x')));
    ValueOf(*writer, StrCat(i - 50));  // Earns a lease under either policy.
    if (i == 40'000) denied_in_the_first_seconds = Stat(*writer, "leases_denied");
  }
  EXPECT_OK(writer->Exists("key"));
  EXPECT_GT(Stat(*writer, "evictions"), 80'000);
  EXPECT_EQ(Stat(*writer, "leases_denied"), denied_in_the_first_seconds);
}

TEST(HolderTable, AKeyIsFreeExactlyWhenItsLastHolderIsGone) {
  constexpr proto::RecordId kRecord{7, 1};
  std::mt19937 random(1);
  std::vector<HolderTable::Holder> holders(60);
  std::map<HolderTable::Holder, proto::ServerTime> model;
  HolderTable table(1000);
  proto::ServerTime now{};
  for (int round = 0; round < 200; ++round) {
    for (auto& holder : holders) {
      if (!holder || holder->released()) holder = std::make_shared<Mailbox>([] {});
      holder->TakeRecalls(SIZE_MAX);
    }
    std::shuffle(holders.begin(), holders.end(), random);
    for (const auto& holder : std::span(holders).first(1 + random() % holders.size())) {
      ASSERT_GT(table.SharersWith(holder, kRecord.key_hash, now), model.size());
      table.Grant(holder, kRecord, model[holder] = now + 1ms * (1 + random() % 100));
    }
    for (std::shared_ptr<Claim> claim; !table.Recall(kRecord.key_hash, nullptr, claim, now);) {
      ASSERT_FALSE(model.empty());
      for (const auto& [holder, until] : model) ASSERT_TRUE(holder->has_recalls());
      const HolderTable::Holder& holder = holders[random() % holders.size()];
      random() % 4 == 0 ? holder->ReleaseAll() : table.GiveBack(holder, kRecord);
      model.erase(holder);
      now += 1ms;
      std::erase_if(model, [now](const auto& lease) { return lease.second <= now; });
    }
    ASSERT_TRUE(model.empty());
    ASSERT_EQ(table.size(), 0);
  }
}

class SmallHolderTable : public ReadLeases {
 protected:
  SmallHolderTable() : ReadLeases({.max_leases = 2}) {}
};

TEST_F(SmallHolderTable, GrantsNothingWhenFullAndForgetsNoHolder) {
  for (const char* key : {"a", "b", "c"}) ASSERT_OK(writer->Set(key, "old"));
  Cache("a");
  Cache("b");
  for (int i = 0; i < 40; ++i, rig.Pass(100ms)) ASSERT_FALSE(IsLocalHit(*reader, "c"));
  ASSERT_OK(writer->Set("a", "new"));
  EXPECT_EQ(ValueOf(*reader, "a"), "new");
  EXPECT_TRUE(IsLocalHit(*reader, "b"));
}

TEST(ModelTerm, FollowsThePapersBreakEven) {
  constexpr double kPaper = 0.5;
  EXPECT_EQ(ModelTerm({1, 0, 100, kPaper}, 1s), 1s);
  // A lease pays only if 2R > SW.
  EXPECT_EQ(ModelTerm({100, 50, 4, kPaper}, 1min), 0s);
  EXPECT_GT(ModelTerm({101, 50, 4, kPaper}, 1min), 0s);
  // R = 1 and SW = 1.6 break even at 1 / (R (2R / SW - 1)) = 4 s, which takes a term of 5 s.
  EXPECT_EQ(ModelTerm({1, 0.8, 2, kPaper}, 4900ms), 0s);
  EXPECT_EQ(ModelTerm({1, 0.8, 2, kPaper}, 5100ms), 5100ms);
  // More writes or more sharing, shorter terms.
  EXPECT_EQ(ModelTerm({1e5, 50, 1, kPaper}, 1s), 400ms);
  EXPECT_EQ(ModelTerm({1e5, 50, 4, kPaper}, 1s), 100ms);
}

Duration ExponentialGap(Random& random, double rate) {
  return Duration(std::llround(-std::log1p(-random.Fraction()) / rate * 1e9));
}

class ModelTerms : public ReadLeases {
 protected:
  ModelTerms() : ReadLeases(ReadLeaseOptions{}) {}
};

TEST_F(ModelTerms, GoOnlyToKeysThatAreReadFarMoreThanWritten) {
  Random random(1);
  for (const char* key : {"read", "written"}) ASSERT_OK(writer->Set(key, "v"));
  std::map<std::string, double> local_hits;
  constexpr int kRounds = 20'000;
  for (int i = 0; i < kRounds; ++i) {
    rig.Pass(1ms);
    for (const auto& [key, reads_per_write] : {std::pair("read", 1000), std::pair("written", 1)}) {
      local_hits[key] += IsLocalHit(*reader, key) ? 1.0 / kRounds : 0;
      if (random.Below(reads_per_write + 1) == 0) ASSERT_OK(writer->Set(key, "v"));
    }
  }
  EXPECT_GT(local_hits["read"], 0.95);
  EXPECT_LT(local_hits["written"], 0.005);
}

TEST_F(ModelTerms, AreSeldomAskedForWhileNonePaysAndAgainOnceTheyDo) {
  Random random(1);
  const auto run = [&](int writes_in_100) {
    const double requests = Stat(*writer, "read_lease_requests");
    double local_hits = 0;
    for (int i = 0; i < 100'000; ++i) {
      rig.Pass(100us);
      const std::string key = StrCat(random.Below(200));
      local_hits += IsLocalHit(*reader, key);
      if (random.Below(100) < static_cast<uint64_t>(writes_in_100))
        EXPECT_OK(writer->Set(key, "v"));
    }
    return std::pair(Stat(*writer, "read_lease_requests") - requests, local_hits);
  };
  // Every second version is read twice, so asking for each would take over 20,000 requests.
  EXPECT_LT(run(50).first, 2000);
  run(0);
  EXPECT_GT(run(0).second, 95'000);
}

// Gray and Cheriton: the server handles 2NR / (1 + R t_C) + (S + 1) NW messages a second.
class LoadFormula : public testing::TestWithParam<std::tuple<int, double, double>> {};
INSTANTIATE_TEST_SUITE_P(TermReadsAndWrites, LoadFormula,
                         testing::Values(std::tuple(100, 20, 0), std::tuple(1000, 20, 0),
                                         std::tuple(1000, 2, 0.01), std::tuple(250, 50, 0.1)));

TEST_P(LoadFormula, HoldsWithAFixedTermAndGrantsOnDemand) {
  const auto [term_ms, reads_per_s, writes_per_s] = GetParam();
  constexpr int kClients = 4;
  constexpr int kKeys = 20;
  const std::chrono::milliseconds term(term_ms);
  Rig rig(kMiB, {.read_leases = {.fixed_term = term}});
  std::vector<std::unique_ptr<Client>> clients(kClients);
  for (auto& client : clients)
    client = rig.NewClient(rig.NewCache({.bytes = kMiB, .on_demand = true}));
  for (int key = 0; key < kKeys; ++key) ASSERT_OK(clients[0]->Set(StrCat(key), "v"));

  Random random(1);
  const Instant start = rig.clock().Now();
  const double rate = kClients * kKeys * (reads_per_s + writes_per_s);
  double writes = 0;
  for (Instant due = start; due < start + 60s; due += ExponentialGap(random, rate)) {
    rig.Pass(due - rig.clock().Now());
    Client& client = *clients[random.Below(kClients)];
    const std::string key = StrCat(random.Below(kKeys));
    if (random.Fraction() * (reads_per_s + writes_per_s) < reads_per_s) {
      ASSERT_EQ(ValueOf(client, key), "v");
    } else {
      ASSERT_OK(client.Set(key, "v"));
      ++writes;
    }
  }

  const double reads_per_term = reads_per_s * Seconds(proto::SafePartOf(term));
  const double sharers = kClients * reads_per_term / (1 + reads_per_term);
  const double predicted =
      2 * kClients * reads_per_s / (1 + reads_per_term) + (sharers + 1) * kClients * writes_per_s;
  const double measured =
      (2 * Stat(*clients[0], "read_lease_requests") + Stat(*clients[0], "recalls") + writes) /
      kKeys / 60;
  EXPECT_NEAR(measured / predicted, 1, 0.1);
  RecordProperty("measured_over_predicted", std::to_string(measured / predicted));
}

class LocalHitRatio : public testing::TestWithParam<std::tuple<size_t, double>> {};
INSTANTIATE_TEST_SUITE_P(ValueSizeAndAlpha, LocalHitRatio,
                         testing::Values(std::tuple(100, 0.99), std::tuple(1000, 0.99),
                                         std::tuple(1000, 0.6)));

// LRU is given a tenth of the records, and pays nothing for its bookkeeping.
TEST_P(LocalHitRatio, IsWithinThreePointsOfLrusAtATenthOfTheData) {
  const auto [value_size, alpha] = GetParam();
  constexpr uint64_t kKeys = 20'000;
  constexpr int kReads = 150'000;
  const auto key_of = [](uint64_t number) { return StrCat("user1000000000000", 100'000 + number); };
  Rig rig(32 * kMiB);
  Rig::Cache& cache = rig.NewCache({.bytes = kKeys / 10 * (key_of(0).size() + value_size)});
  const auto client = rig.NewClient(cache);
  for (uint64_t i = 0; i < kKeys; ++i)
    ASSERT_OK(client->Set(key_of(i), std::string(value_size, 'v')));

  const Zipf zipf(kKeys, alpha);
  Random random(1);
  Lru lru(kKeys / 10);
  std::string value;
  double lead = 0;
  for (int i = -kReads; i < kReads; ++i) {
    rig.Pass(20us);
    const uint64_t number = zipf.Draw(random);
    const uint64_t hits_before = client->counters().local_hits;
    ASSERT_TRUE(client->Get(key_of(number), &value).ok());
    const bool lru_hit = !lru.Misses(number);
    if (i >= 0)
      lead += (static_cast<double>(client->counters().local_hits - hits_before) - lru_hit) / kReads;
  }
  EXPECT_GT(lead, -0.03);
  RecordProperty("lead_over_lru", std::to_string(lead));
}

}  // namespace
}  // namespace leasekv::server
