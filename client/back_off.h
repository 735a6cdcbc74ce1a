#pragma once

#include <algorithm>
#include <random>

#include "common/clock.h"

namespace leasekv::client {

// Spaces out attempts to connect: the first comes at once, and the pauses then double.
class BackOff {
 public:
  static constexpr Duration kLongestPause = 1s;

  explicit BackOff(Instant now) : jitter_(now.time_since_epoch().count()) {}

  Instant next_attempt() const { return next_attempt_; }

  void OnFailure(Instant now) {
    next_attempt_ = now + pause_ / 2 + pause_ / 2 * (jitter_() % 1024) / 1024;
    pause_ = std::clamp<Duration>(2 * pause_, 5ms, kLongestPause);
  }

  // For an answered request. A connection alone proves too little.
  void OnSuccess() { pause_ = 0ns; }

 private:
  Duration pause_{0};
  Instant next_attempt_;
  std::minstd_rand jitter_;
};

}  // namespace leasekv::client
