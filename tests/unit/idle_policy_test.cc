#include "server/net/idle_policy.h"

#include <gtest/gtest.h>

#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

class IdlePolicyTest : public testing::Test {
 protected:
  // Runs a worker through so many gaps between messages. Returns the share of them that it polled.
  double PolledShare(int gaps, Duration gap) {
    Duration polled = 0ns;
    for (int i = 0; i < gaps; ++i) {
      policy_.OnWork();
      Duration left = gap;
      for (; left > 0ns && policy_.OnIdle(); left -= 1us) clock_.SleepFor(1us);
      polled += gap - left;
      clock_.SleepFor(left);
    }
    return Seconds(polled) / Seconds(gaps * gap);
  }

  ManualClock clock_;
  IdlePolicy policy_{clock_, 30us};
};

TEST_F(IdlePolicyTest, SleepsThroughLongGaps) { EXPECT_LT(PolledShare(10'000, 100us), 0.002); }

TEST_F(IdlePolicyTest, PollsThroughShortGaps) { EXPECT_EQ(PolledShare(1000, 10us), 1); }

TEST_F(IdlePolicyTest, OnePauseDoesNotStopThePolling) {
  for (int burst = 0; burst < 100; ++burst) {
    EXPECT_EQ(PolledShare(5, 10us), 1);
    EXPECT_LT(PolledShare(1, 10ms), 0.01);
  }
}

TEST_F(IdlePolicyTest, PollsAgainWhenTheGapsShorten) {
  PolledShare(10'000, 100us);
  PolledShare(256, 10us);
  EXPECT_EQ(PolledShare(1000, 10us), 1);
}

}  // namespace
}  // namespace leasekv::server
