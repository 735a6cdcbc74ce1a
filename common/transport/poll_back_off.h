#pragma once

#include <algorithm>

namespace leasekv {

// Polling is wasted if the wait ends in a sleep anyway. So after each such wait this skips the
// polling for twice as many waits, and after each one that polling has ended, for half as many.
class PollBackOff {
 public:
  // Asked once for each wait.
  bool ShouldPoll() {
    if (to_skip_ == 0) return true;
    --to_skip_;
    return false;
  }

  void OnSuccess() { back_off_ /= 2; }
  void OnFailure() {
    to_skip_ = back_off_;
    back_off_ = std::min(2 * back_off_ + 1, kMostToSkip);
  }

 private:
  static constexpr int kMostToSkip = 255;

  int to_skip_ = 0;
  int back_off_ = 0;
};

}  // namespace leasekv
