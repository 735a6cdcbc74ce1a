#pragma once

#include <string>

#include "tests/sim/world.h"

namespace leasekv::sim {

// One process's machine: its clock, and the pauses of its threads.
class Host final : public Clock {
 public:
  // With `former`, it is the same machine, and so has the same clock.
  Host(World& world, std::string name, const Host* former = nullptr);

  Instant Now() override;
  void SleepFor(Duration duration) override;

  // Until this is called, the clock may be read from outside any thread.
  void AllowPauses(double chance) { pause_chance_ = chance; }

  // A point at which the calling thread may stop for a while.
  void MayPause();
  void PauseUntil(Time time);

  // Stops every thread. The clock counts the time, so they see it step forward.
  void SuspendUntil(Time time);

  void ChangeRate();
  void StepClock();

  // When this clock will have advanced by `duration`, at its present rate.
  Time After(Duration duration) const { return world_.now() + Scale(duration, 1 / rate_) + 1ns; }

  const std::string& name() const { return name_; }
  // Unlike Now, it never pauses.
  Instant Reading() const { return base_reading_ + Scale(world_.now() - base_time_, rate_); }
  Instant last_reading() const { return last_reading_; }
  bool RanFreelySince(Time time) const { return std::max(paused_until_, suspended_until_) < time; }

 private:
  void AwaitResumption();

  World& world_;
  const std::string name_;
  double pause_chance_ = 0;
  double rate_ = 1;
  Time base_time_;
  Instant base_reading_;
  Instant last_reading_;
  Time paused_until_{0};
  Time suspended_until_{0};
};

}  // namespace leasekv::sim
