#include <gtest/gtest.h>

#include <set>
#include <vector>

#include "tests/sim/simulation.h"

namespace leasekv::sim {
namespace {

// The second pass goes backwards, so each seed finds the heap and the stacks in another state.
TEST(Simulation, ASeedReplaysExactly) {
  constexpr uint64_t kSeeds = 40;
  std::vector<Outcome> first(kSeeds);
  for (uint64_t seed = 0; seed < kSeeds; ++seed) first[seed] = Simulate(seed);

  std::set<uint64_t> digests;
  for (uint64_t seed = kSeeds; seed-- > 0;) {
    const Outcome again = Simulate(seed);
    EXPECT_EQ(again.digest, first[seed].digest) << "seed " << seed;
    EXPECT_EQ(again.tally.counts, first[seed].tally.counts) << "seed " << seed;
    digests.insert(again.digest);
  }
  EXPECT_EQ(digests.size(), kSeeds);
}

TEST(Simulation, TracingChangesNothing) {
  testing::internal::CaptureStdout();
  const Outcome traced = Simulate(1, /*trace=*/true);
  EXPECT_NE(testing::internal::GetCapturedStdout(), "");
  EXPECT_EQ(traced.digest, Simulate(1).digest);
}

}  // namespace
}  // namespace leasekv::sim
