// The daemon's policies in replay, beside LRU.

#include <cmath>

#include "common/zipf.h"
#include "model/caches/catalog.h"
#include "model/plan/memory.h"
#include "model/plan/miniature.h"
#include "server/store/layout.h"
#include "tests/support/matchers.h"

namespace leasekv::model {
namespace {

constexpr uint64_t kCapacity = 5000;
constexpr uint64_t kKeys = 10 * kCapacity;

class Subject {
 public:
  Subject(std::string_view policy, double alpha)
      : cache_(Must(MakeCache(policy, {kCapacity}))), zipf_(kKeys, alpha) {}

  double HitRatio(size_t count, uint64_t first_key = 0) {
    std::vector<Request> requests(count);
    for (Request& request : requests) request.key = first_key + zipf_.Draw(random_);
    return 1 - static_cast<double>(cache_->Serve(requests)) / static_cast<double>(count);
  }

  void Scan(uint64_t count) {
    std::vector<Request> requests(count);
    for (Request& request : requests) request.key = next_scanned_++;
    cache_->Serve(requests);
  }

  CacheState State() const { return cache_->State(); }

 private:
  std::unique_ptr<Cache> cache_;
  Zipf zipf_;
  Random random_{1};
  uint64_t next_scanned_ = uint64_t{1} << 40;
};

class Daemon : public testing::TestWithParam<double> {
 protected:
  Subject Warm(std::string_view policy) {
    Subject subject(policy, GetParam());
    subject.HitRatio(60 * kCapacity);
    return subject;
  }

  // The requests until the hit ratio is within 2 points of LRU's usual one, after all keys change.
  uint64_t RecoveryOf(std::string_view policy) {
    Subject subject = Warm(policy);
    const double usual = Warm("lru").HitRatio(20 * kCapacity);
    uint64_t requests = kCapacity;
    while (subject.HitRatio(kCapacity, kKeys) < usual - 0.02) requests += kCapacity;
    return requests;
  }
};

INSTANTIATE_TEST_SUITE_P(Alpha, Daemon, testing::Values(0.7, 0.99, 1.2));

TEST_P(Daemon, LeaseMissesLikeLruAndStagedLess) {
  const double lru = 1 - Warm("lru").HitRatio(20 * kCapacity);
  EXPECT_NEAR(1 - Warm("lease").HitRatio(20 * kCapacity), lru, 0.005);
  EXPECT_LT(1 - Warm("staged").HitRatio(20 * kCapacity), 0.9 * lru);
}

TEST_P(Daemon, StagedFollowsANewHotSet) { EXPECT_LE(RecoveryOf("staged"), 2 * RecoveryOf("lru")); }

TEST_P(Daemon, AScanCostsLruMuchAndStagedLittle) {
  const auto cost_to = [&](std::string_view policy) {
    Subject scanned = Warm(policy);
    scanned.Scan(5 * kCapacity);
    return Warm(policy).HitRatio(kCapacity) - scanned.HitRatio(kCapacity);
  };
  EXPECT_GT(cost_to("lru"), 0.1);
  EXPECT_LT(cost_to("staged"), 0.03);
}

TEST(DaemonReplay, AScanSparesAHotSetThatFitsThoughFewOfItsReadsWereHeard) {
  const auto cache = Must(MakeCache("staged", {kCapacity}));
  std::vector<Request> hot(3000);
  std::vector<Request> scan(5 * kCapacity);
  uint64_t next_key = 0;
  for (Request& request : hot) request.key = next_key++;
  for (Request& request : scan) request.key = next_key++;
  for (int pass = 0; pass < 5; ++pass) cache->Serve(hot);
  EXPECT_LT(cache->State().renewals, 0.01 * 5 * 3000);
  cache->Serve(scan);
  EXPECT_EQ(cache->Serve(hot), 0);
}

// Each key is read a few times, at even gaps, and never again. Counting its reads only misleads.
TEST(DaemonReplay, StagedMatchesLruUnderASlidingWindow) {
  for (const auto& [reads, gap] : {std::pair(2, 2000), {3, 800}, {6, 300}}) {
    std::vector<Request> requests;
    for (int newest = 0; newest < 400'000; ++newest) {
      for (int read = 0; read < reads; ++read) requests.push_back({uint64_t(newest - read * gap)});
    }
    const auto miss_ratio = [&](const char* policy) {
      const uint64_t misses = Must(MakeCache(policy, {kCapacity}))->Serve(requests);
      return static_cast<double>(misses) / static_cast<double>(requests.size());
    };
    EXPECT_NEAR(miss_ratio("lru"), 1.0 / reads, 0.02) << reads;
    EXPECT_LT(miss_ratio("staged"), miss_ratio("lru") + 0.01) << reads;
  }
}

TEST(DaemonReplay, NeverHoldsMoreBytesThanItsCapacity) {
  Random random(1);
  for (const char* policy : {"staged", "lease"}) {
    for (const uint64_t capacity : {1, 1000, 100'000, 10'000'000}) {
      const auto cache = Must(MakeCache(policy, {capacity, Capacity::Unit::kBytes}));
      uint64_t most = 0;
      for (int i = 0; i < 20'000; ++i) {
        const uint64_t key = random.Below(1 + random.Below(3000));
        const Request request{key, 1U << key % 18};
        cache->Serve({&request, 1});
        most = std::max(most, cache->State().used);
        ASSERT_LE(cache->State().leased, cache->State().used);
      }
      EXPECT_LE(most, capacity);
      EXPECT_GT(most, capacity * 9 / 10);
    }
  }
}

TEST_P(Daemon, TheScaleModelAgreesWithAFullReplay) {
  Subject subject = Warm("staged");
  subject.HitRatio(100 * kCapacity);
  const Popularity popularity = ZipfPopularity(kKeys, GetParam());
  const double hit_ratio = subject.HitRatio(40 * kCapacity);
  EXPECT_NEAR(Must(PredictInMiniature("staged", popularity, kCapacity)).hit_ratio, hit_ratio, 0.01);
  EXPECT_NEAR(Must(RecordsForHitRatio("staged", popularity, hit_ratio)) / kCapacity, 1, 0.07);
}

TEST(PlannedMemory, GivesAServerTheRoomThatWasAskedFor) {
  for (int step = 0; step <= 10; ++step) {
    const double room = 1e6 * std::pow(3.7, step);
    const server::Layout layout = server::Layout::For(MemoryFor(room), 4);
    EXPECT_NEAR(static_cast<double>(layout.arena_bytes * layout.partitions) / room, 1.005, 0.0051);
  }
}

}  // namespace
}  // namespace leasekv::model
