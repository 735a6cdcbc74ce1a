#pragma once

#include <algorithm>
#include <random>

#include "common/clock.h"

namespace leasekv::client {

// Spaces out attempts to connect: by default the first comes at once, and the pauses then double.
class BackOff {
 public:
  static constexpr Duration kLongestPause = 1s;

  explicit BackOff(Instant now, Duration first_pause = 0ns, Duration longest_pause = kLongestPause)
      : pause_(first_pause),
        longest_pause_(longest_pause),
        jitter_(now.time_since_epoch().count()) {}

  Instant next_attempt() const { return next_attempt_; }

  void OnFailure(Instant now) {
    next_attempt_ = now + pause_ / 2 + pause_ / 2 * (jitter_() % 1024) / 1024;
    pause_ = std::clamp<Duration>(2 * pause_, 5ms, longest_pause_);
  }

  // For an answered request. A connection alone proves too little.
  void OnSuccess() { pause_ = 0ns; }

 private:
  Duration pause_;
  Duration longest_pause_;
  Instant next_attempt_;
  std::minstd_rand jitter_;
};

}  // namespace leasekv::client
