#include "common/transport/brief_poll.h"

#include <gtest/gtest.h>

namespace leasekv {
namespace {

TEST(BriefPoll, SoonLeavesASlowPeerAlone) {
  BriefPoll poll;
  int waits_with_polling = 0;
  for (int wait = 0; wait < 1000; ++wait) {
    bool polled = false;
    EXPECT_FALSE(poll.Try([&] {
      polled = true;
      return false;
    }));
    waits_with_polling += polled ? 1 : 0;
  }
  EXPECT_LE(waits_with_polling, 12);
}

}  // namespace
}  // namespace leasekv
