#include "server/net/idle_policy.h"

#include <gtest/gtest.h>

namespace leasekv::server {
namespace {

class IdlePolicyTest : public testing::Test {
 protected:
  // Runs a worker through so many gaps between messages. Returns the share of them that it polled.
  double PolledShare(int gaps, Duration gap, Duration work = 5us) {
    Duration polled = 0ns;
    for (int i = 0; i < gaps; ++i) {
      policy_.OnWork(now_);
      now_ += work;
      const proto::ServerTime next = now_ + gap;
      for (; now_ < next && policy_.OnIdle(now_); now_ += 1us) polled += 1us;
      now_ = next;
    }
    return Seconds(polled) / Seconds(gaps * gap);
  }

  proto::ServerTime now_;
  IdlePolicy policy_;
};

TEST_F(IdlePolicyTest, SleepsThroughLongGaps) { EXPECT_LT(PolledShare(10'000, 100us), 0.003); }

TEST_F(IdlePolicyTest, PollsThroughShortGaps) { EXPECT_EQ(PolledShare(1000, 10us), 1); }

TEST_F(IdlePolicyTest, PollsLongerAfterSlowWork) {
  EXPECT_EQ(PolledShare(1000, 100us, /*work=*/60us), 1);
  EXPECT_LT(PolledShare(10'000, 1ms, /*work=*/10ms), 0.002);
}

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
