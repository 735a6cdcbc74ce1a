#pragma once

#include <sched.h>

#include "common/clock.h"

namespace leasekv {

// Yields the core while waiting for a peer, for as long as that pays. It lets a peer on the same
// core answer with no wake-up. But an unrelated busy thread keeps the core for a whole time slice,
// and a thread that sleeps instead is given it back as soon as it is woken.
class Yielder {
 public:
  // False when the core is crowded, and the caller should sleep.
  bool Yield() {
    const Instant before = SystemClock().Now();
    if (before < crowded_until_) return false;
    sched_yield();
    const Instant after = SystemClock().Now();
    const Duration lost = after - before;
    if (lost > kCostlyYield) crowded_until_ = after + std::min(lost * kPatience, kLongestCrowding);
    return true;
  }

 private:
  static constexpr Duration kCostlyYield = 500us;
  static constexpr int kPatience = 30;  // So that finding out costs about 3% of the time.
  static constexpr Duration kLongestCrowding = 200ms;

  Instant crowded_until_;
};

}  // namespace leasekv
