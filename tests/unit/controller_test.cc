// Plain Zipf traffic over ten times the memory, through the real client and its renewal batches.

#include <cmath>

#include "common/zipf.h"
#include "tests/support/lru.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

constexpr uint64_t kMemory = 2 * kMiB;
constexpr size_t kKeyBytes = 7;
constexpr size_t kValueBytes = 200;
constexpr double kRecordBytes =
    BytesWithOverflow(GranulesFor(proto::RecordShape::Smallest(kKeyBytes, kValueBytes, false)));
constexpr auto kPopulation = static_cast<uint64_t>(10 * kMemory / kRecordBytes);

// The T, in requests, at which F(λ,T) is `records`.
double Root(double alpha, double records) {
  std::vector<double> shares(kPopulation);
  double total = 0;
  for (uint64_t i = 0; i < kPopulation; ++i) total += shares[i] = std::pow(i + 1, -alpha);
  double low = 0;
  double high = 1e7;
  while (high - low > 10) {
    const double term = (low + high) / 2;
    double leased = 0;
    for (const double share : shares) leased -= std::expm1(-share / total * term);
    (leased < records ? low : high) = term;
  }
  return low;
}

class Controller : public testing::TestWithParam<std::tuple<double, double>> {
 protected:
  struct MissRatios {
    double ours = 0;
    double lru = 0;
  };

  MissRatios Run(double rate, double requests) {
    MissRatios ratios;
    for (int i = 0; i < requests; ++i) {
      rig.clock().SleepFor(Duration(std::llround(-std::log1p(-random.Fraction()) / rate * 1e9)));
      const uint64_t number = zipf.Draw(random);
      const std::string key = StrCat(1'000'000 + number);
      Client& client = *clients[i % clients.size()];
      if (client.Get(key, &value).IsNotFound()) {
        ratios.ours += 1 / requests;
        EXPECT_TRUE(client.Set(key, std::string(kValueBytes, 'v')).ok());
      }
      if (lru.Misses(number)) ratios.lru += 1 / requests;
    }
    return ratios;
  }

  const double alpha = std::get<0>(GetParam());
  Rig rig{
      kMemory,
      {.lease = {.policy = LeaseOptions::Policy::kLease, .target_share = std::get<1>(GetParam())}}};
  std::array<std::unique_ptr<Client>, 2> clients = {rig.NewClient(), rig.NewClient()};
  Zipf zipf{kPopulation, alpha};
  Random random{1};
  Lru lru{static_cast<size_t>(rig.layout().arena_bytes / kRecordBytes)};
  std::string value;
};

INSTANTIATE_TEST_SUITE_P(AlphaAndTarget, Controller,
                         testing::Values(std::tuple(0.99, 0.8), std::tuple(0.7, 0.8),
                                         std::tuple(0.99, 0.6)));

TEST_P(Controller, FindsTheRootAtEachRateAndMissesLikeLru) {
  Client& client = *clients.front();
  const double target = Stat(client, "target_leased_bytes");
  const double root = Root(alpha, target / kRecordBytes);
  for (const double rate : {5'000, 50'000, 5'000, 500}) {
    SCOPED_TRACE(rate);
    // Promises made at the old rate run out first.
    Run(rate, rate * Seconds(TermController::kLongestPromise) + 2 * root);
    const MissRatios misses = Run(rate, 3 * root);
    EXPECT_NEAR(Stat(client, "lease_term_s") * rate / root, 1, 0.1);
    EXPECT_NEAR(Stat(client, "leased_bytes") / target, 1, 0.01);
    EXPECT_NEAR(Stat(client, "records") * kRecordBytes / rig.layout().arena_bytes, 1, 0.01);
    EXPECT_NEAR(misses.ours, misses.lru, 0.01);
  }
}

TEST_P(Controller, AnIdleHourDoesNotLockTheCache) {
  Client& client = *clients.front();
  const double root = Root(alpha, Stat(client, "target_leased_bytes") / kRecordBytes);
  Run(5000, root / 4);
  rig.clock().SleepFor(1h);
  rig.engine().Tick(rig.engine().Now());
  EXPECT_GE(Stat(client, "lease_term_s"), 3600);
  Run(5000, 4 * root);
  const MissRatios misses = Run(5000, 3 * root);
  EXPECT_NEAR(Stat(client, "lease_term_s") * 5000 / root, 1, 0.1);
  EXPECT_NEAR(misses.ours, misses.lru, 0.01);
}

}  // namespace
}  // namespace leasekv::server
