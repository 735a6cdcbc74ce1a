#pragma once

#include <sched.h>

#include "common/clock.h"

namespace leasekv {

// Yields the core while waiting for a peer, which lets a peer on the same core answer without a
// wake-up. But an unrelated busy thread would keep the core for a whole time slice, whereas a
// sleeping thread gets it back as soon as it is woken. So after a slow yield, the caller sleeps for
// a while.
class Yielder {
 public:
  // False when the core is crowded, and the caller should sleep.
  bool Yield() {
    const Instant before = SystemClock().Now();
    if (before < crowded_until_) return false;
    sched_yield();
    const Instant after = SystemClock().Now();
    const Duration lost = after - before;
    if (lost > kCostlyYield)
      crowded_until_ = after + std::min(lost * kBackOffFactor, kLongestCrowding);
    return true;
  }

 private:
  static constexpr Duration kCostlyYield = 500us;
  static constexpr int kBackOffFactor = 30;  // So that slow yields cost about 3% of the time.
  static constexpr Duration kLongestCrowding = 200ms;

  Instant crowded_until_;
};

}  // namespace leasekv
