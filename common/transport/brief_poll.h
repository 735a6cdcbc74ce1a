#pragma once

#include "common/clock.h"
#include "common/transport/poll_back_off.h"
#include "common/transport/yielder.h"

namespace leasekv {

// Polls a socket briefly before the caller sleeps on it, since a nearby peer answers faster than a
// thread wakes up.
class BriefPoll {
 public:
  // Returns whether `receive`, which must not block, returned true.
  template <typename Receive>
  bool Try(Receive receive) {
    if (!back_off_.ShouldPoll()) return false;
    const Instant until = SystemClock().Now() + kLongest;
    while (yielder_.Yield() && SystemClock().Now() < until) {
      if (receive()) {
        back_off_.OnSuccess();
        return true;
      }
    }
    back_off_.OnFailure();
    return false;
  }

 private:
  static constexpr Duration kLongest = 100us;

  Yielder yielder_;
  PollBackOff back_off_;
};

}  // namespace leasekv
