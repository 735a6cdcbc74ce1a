#pragma once

#include <algorithm>

#include "common/clock.h"
#include "common/transport/yielder.h"

namespace leasekv {

// Polls a socket briefly before the caller sleeps on it, since a nearby peer answers faster than a
// thread wakes up. While answers keep coming too late, it skips the polling more and more often.
class BriefPoll {
 public:
  // Returns whether `receive`, which must not block, returned true.
  template <typename Receive>
  bool Try(Receive receive) {
    if (to_skip_ > 0) {
      --to_skip_;
      return false;
    }
    const Instant until = SystemClock().Now() + kLongest;
    while (yielder_.Yield() && SystemClock().Now() < until) {
      if (receive()) {
        back_off_ /= 2;
        return true;
      }
    }
    to_skip_ = back_off_;
    back_off_ = std::min(2 * back_off_ + 1, kMostToSkip);
    return false;
  }

 private:
  static constexpr Duration kLongest = 100us;
  static constexpr int kMostToSkip = 255;

  Yielder yielder_;
  int to_skip_ = 0;
  int back_off_ = 0;
};

}  // namespace leasekv
