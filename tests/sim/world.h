#pragma once

#include <cstdio>
#include <string>
#include <vector>

#include "common/text.h"
#include "tests/sim/dice.h"
#include "tests/sim/plan.h"
#include "tests/sim/scheduler.h"
#include "tests/sim/tally.h"

namespace leasekv::sim {

// What all parts of one run share.
struct World {
  World(uint64_t seed, bool traced) : dice(seed), plan(Plan::Draw(dice)), tracing(traced) {}

  Time now() const { return scheduler.now(); }
  bool calm() const { return now() >= plan.calm_at; }
  bool Strikes(double chance) { return !calm() && dice.Chance(chance); }

  // When a fault that starts now ends. Most are about as long as a term, where the races are.
  Time EndOfFault() {
    Duration term = dice.OneOf({plan.pace, plan.read_term(), plan.engine.trust_term});
    if (plan.clustered() && dice.Chance(0.4)) term = 2 * plan.etcd_lease;
    return std::max(now(), std::min(now() + dice.UpTo(term + term / 2), plan.calm_at));
  }

  template <typename... Parts>
  void Trace(const Parts&... parts) const {
    if (tracing) std::printf("%12.9f %s\n", Seconds(now()), StrCat(parts...).c_str());
  }

  // Keeps the first failure: it is the cause.
  template <typename... Parts>
  void Fail(const Parts&... parts) {
    Trace(parts...);
    if (failure.empty()) failure = StrCat(parts...);
  }

  Dice dice;
  const Plan plan;
  const bool tracing;
  Scheduler scheduler;
  Tally tally;
  std::string failure;
  std::vector<std::string> list = {"0"};  // If listed: what new clients are given.
  bool list_is_changing = false;
};

// How failures begin. The planted faults' tests look for the first.
inline constexpr std::string_view kInconsistent = "consistency violation: ";
inline constexpr std::string_view kNotLive = "liveness violation: ";

}  // namespace leasekv::sim
