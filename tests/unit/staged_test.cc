// The staged policy's parts, and the whole of it behind the real client and engine.

#include "model/forms/staged.h"

#include <cmath>
#include <numeric>

#include "bench/record_chooser.h"
#include "model/caches/catalog.h"
#include "model/plan/memory.h"
#include "model/plan/miniature.h"
#include "server/lease/staged_policy.h"
#include "tests/support/lru.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

using Origin = Ghosts::Origin;

uint64_t HashOf(uint64_t number) { return Hash(BytesOf(number), 1); }

TEST(Ghosts, RemembersEachOriginForItsOwnTime) {
  constexpr uint64_t kRecords = 10'000;
  for (const auto& [origin, life] : {std::pair(Origin::kProbation, 1.5), {Origin::kLapsed, 0.6}}) {
    Ghosts ghosts;
    for (uint64_t i = 50 * kRecords; i > 0; --i) ghosts.Add(HashOf(i), origin, kRecords);
    double known = 0;
    double near = 0;
    for (uint64_t age = 1; age < 50 * kRecords; ++age) {
      const std::optional<Ghosts::Ghost> ghost = ghosts.Take(HashOf(age));
      if (!ghost) continue;
      known += 1;
      near += ghost->shortfall <= 0.1 ? 1 : 0;
      ASSERT_EQ(ghost->origin, origin);
      ASSERT_FALSE(ghosts.Take(HashOf(age)));
    }
    EXPECT_NEAR(known / kRecords, life, 0.05);
    EXPECT_NEAR(near / kRecords, 0.1, 0.02);
  }
}

TEST(Headroom, IsWhereBernsteinsBoundReachesTheAllowedChance) {
  Headroom headroom;
  const auto bound = [&](double variance, double largest) {
    return model::BernsteinBound({.variance = variance}, headroom.Bytes(0.5), largest);
  };
  for (int i = 0; i < 1000; ++i) headroom.Add(128);
  EXPECT_NEAR(bound(500.0 * 128 * 128, 128), Headroom::kOverflowChance, 1e-5);
  headroom.Add(1 << 20);
  EXPECT_NEAR(bound(500.0 * 128 * 128 + 0x1p39, 1 << 20), Headroom::kOverflowChance, 1e-5);
  headroom.Remove(1 << 20);
  EXPECT_NEAR(bound(500.0 * 128 * 128, 128), Headroom::kOverflowChance, 1e-5);
}

class Stages : public testing::Test {
 protected:
  static constexpr Duration kTerm = 1s;

  Stages() {
    Fill(kRecord + 3, HashOf(0));  // Fills k, so that the next starts on probation.
    Fill(kRecord, HashOf(1));
  }

  void Fill(Block record, uint64_t key_hash) {
    records.header(record).seal = 48;  // Its charge.
    policy.OnMiss(key_hash);
    policy.OnInsert(record, key_hash, now);
  }

  proto::LeaseWord lease() const { return records.header(kRecord).lease; }
  void Pass(Duration duration) { policy.Advance(now += duration); }
  void RenewWhenAsked() {
    now = std::max(now, lease().hear_again());
    policy.OnRenew(kRecord, HashOf(1), now);
  }

  static constexpr Block kRecord = 1;
  std::array<proto::RecordHeader, 3> memory{};
  Records records{memory.data()};
  StagedPolicy policy{records, {480, 400, 0}, {.target_share = 0.11, .fixed_term = kTerm}};
  ServerTime now{1h};
};

TEST_F(Stages, EachRenewalMovesUpAndEachTermUsedMovesDown) {
  EXPECT_FALSE(lease().leased());
  EXPECT_EQ(policy.NextVictim(now), kRecord);
  for (const uint32_t terms : {1, 4, 13, 13}) {
    RenewWhenAsked();
    EXPECT_EQ(lease().terms(), terms);
  }
  for (int i = 0; i < 12; ++i) Pass(kTerm);
  EXPECT_EQ(lease().terms(), 1);
  RenewWhenAsked();
  EXPECT_EQ(lease().terms(), 4);
  for (int i = 0; i < 4; ++i) Pass(kTerm);
  EXPECT_FALSE(lease().leased());
}

TEST_F(Stages, ManyClientsReportingOneUseCountOnce) {
  for (int client = 0; client < 5; ++client) policy.OnRenew(kRecord, HashOf(1), now);
  EXPECT_EQ(lease().terms(), 1);
}

TEST_F(Stages, AnEvictedKeyThatReturnsSkipsProbation) {
  policy.OnEvict(kRecord, HashOf(1), now);
  Fill(kRecord, HashOf(1));
  EXPECT_EQ(lease().terms(), 1);
}

class Ycsb : public testing::Test {
 protected:
  static constexpr uint64_t kMemory = kMiB;
  static constexpr size_t kKeyBytes = 7;
  static constexpr size_t kValueBytes = 200;

  struct Ratios {
    double misses = 0;
    double lru_misses = 0;
    double replay_misses = 0;
    double renewals = 0;
  };

  Ratios Run(uint64_t records, double requests) {
    std::vector<uint64_t> numbers(requests);
    bench::RecordChooser({.distribution = bench::Distribution::kYcsb, .records = records})
        .Draw(random, records, numbers);
    const uint64_t earlier_renewals = client->counters().renewed_keys;
    Ratios ratios;
    std::vector<model::Request> trace;
    for (const uint64_t number : numbers) {
      rig.clock().SleepFor(10us);
      const std::string key = StrCat(1'000'000 + number);
      if (client->Get(key, &value).IsNotFound()) {
        ratios.misses += 1 / requests;
        EXPECT_TRUE(client->Set(key, std::string(kValueBytes, 'v')).ok());
      }
      if (lru.Misses(number)) ratios.lru_misses += 1 / requests;
      trace.push_back({number});
    }
    ratios.replay_misses = static_cast<double>(replay->Serve(trace)) / requests;
    ratios.renewals =
        static_cast<double>(client->counters().renewed_keys - earlier_renewals) / requests;
    return ratios;
  }

  Rig rig{kMemory};
  const uint64_t room = model::RoomIn(kMemory) / model::RecordBytes(kKeyBytes, kValueBytes);
  std::unique_ptr<Client> client = rig.NewClient();
  std::unique_ptr<model::Cache> replay = Must(model::MakeCache("staged", {room}));
  Lru lru{room};
  Random random{1};
  std::string value;
};

TEST_F(Ycsb, MissesLessThanLruAsReplayAndPlanPredict) {
  Run(10 * room, 60'000);
  const Ratios ratios = Run(10 * room, 100'000);
  EXPECT_NEAR(Stat(*client, "records"), room, room / 200.0);  // Overflow blocks vary.
  EXPECT_LT(ratios.misses, ratios.lru_misses - 0.03);
  EXPECT_LT(ratios.renewals, 0.15);
  EXPECT_NEAR(ratios.misses, ratios.replay_misses, 0.005);
  const model::Prediction plan =
      Must(model::PredictInMiniature("staged", model::YcsbPopularity(10 * room), room));
  EXPECT_NEAR(1 - ratios.misses, plan.hit_ratio, 0.02);
  EXPECT_NEAR(ratios.renewals, plan.renewals_per_request, 0.02);
  EXPECT_NEAR(Stat(*client, "lease_term_s") / 10e-6 / *plan.term, 1, 0.3);
}

TEST(YcsbPopularity, GivesTheTopTenthTheShareThatTheGeneratorDoes) {
  for (const uint64_t records : {5'000, 20'000}) {
    std::vector<uint64_t> draws(200 * records);
    Random random(1);
    bench::RecordChooser({.distribution = bench::Distribution::kYcsb, .records = records})
        .Draw(random, records, draws);
    std::vector<double> shares(records);
    for (const uint64_t record : draws) shares[record] += 1 / static_cast<double>(draws.size());
    std::sort(shares.rbegin(), shares.rend());
    shares.resize(records / 10);

    auto left = static_cast<double>(shares.size());
    double predicted = 0;
    for (const model::KeyGroup& group : model::YcsbPopularity(records)) {
      predicted += std::clamp(left, 0.0, group.count) * group.rate;
      left -= group.count;
    }
    EXPECT_NEAR(predicted, std::accumulate(shares.begin(), shares.end(), 0.0), 0.012) << records;
  }
}

TEST_F(Ycsb, DataThatFitsNeedsAlmostNoRenewals) {
  for (const uint64_t records : {room / 2, room * 95 / 100}) {
    Run(records, 50'000);
    const Ratios ratios = Run(records, 100'000);
    EXPECT_LT(ratios.renewals, 0.01);
    EXPECT_EQ(Stat(*client, "evictions"), 0);
  }
  // By now each record has been heard of, and there are more of them than k.
  rig.clock().SleepFor(1h);
  Run(room * 95 / 100, 50'000);
  EXPECT_GT(Stat(*client, "leased_bytes"), 0.99 * Stat(*client, "target_leased_bytes"));
  EXPECT_LT(Run(room * 95 / 100, 100'000).renewals, 0.01);
}

TEST_F(Ycsb, ABurstAfterAnIdleHourFindsNothingLocked) {
  Run(10 * room, 1000);
  rig.clock().SleepFor(1h);
  rig.engine().Tick(rig.engine().Now());
  const Ratios ratios = Run(10 * room, 60'000);  // Shorter than the longest promise.
  EXPECT_NEAR(ratios.misses, ratios.replay_misses, 0.01);
  EXPECT_EQ(Stat(*client, "leases_denied"), 0);
}

}  // namespace
}  // namespace leasekv::server
