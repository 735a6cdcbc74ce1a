#include "tests/sim/host.h"

namespace leasekv::sim {

Host::Host(World& world, std::string name, const Host* former)
    : world_(world),
      name_(std::move(name)),
      base_time_(world.now()),
      base_reading_(former != nullptr ? former->Reading()
                                      : Instant(Scale(1s, world.dice.Magnitude(1e3, 1e8)))) {
  ChangeRate();
}

// A pause after the reading makes it stale by the time it is used.
Instant Host::Now() {
  MayPause();
  const Instant reading = last_reading_ = Reading();
  MayPause();
  return reading;
}

void Host::SleepFor(Duration duration) {
  world_.scheduler.SleepUntil(After(duration));
  MayPause();
}

void Host::MayPause() {
  if (world_.Strikes(pause_chance_ / 2)) PauseUntil(world_.EndOfFault());
  AwaitResumption();
}

void Host::PauseUntil(Time time) {
  world_.tally.Add(Seen::kThreadPause);
  world_.Trace(name_, ": thread ", world_.scheduler.current(), " pauses until ", time.count());
  paused_until_ = std::max(paused_until_, time);
  world_.scheduler.SleepUntil(time);
  AwaitResumption();
}

void Host::AwaitResumption() {
  while (world_.now() < suspended_until_) world_.scheduler.SleepUntil(suspended_until_);
}

void Host::SuspendUntil(Time time) {
  world_.tally.Add(Seen::kSuspend);
  world_.Trace(name_, ": suspended until ", time.count());
  suspended_until_ = std::max(suspended_until_, time);
}

void Host::ChangeRate() {
  if (!world_.plan.drift) return;
  Dice& dice = world_.dice;
  base_reading_ = Reading();
  base_time_ = world_.now();
  rate_ = dice.OneOf({0.9, 1.1, 0.9 + 0.2 * dice.Fraction()});
  if (world_.plan.wild_clocks && !world_.calm()) rate_ = dice.Magnitude(0.05, 20);
  world_.tally.Add(Seen::kRateChange);
  world_.Trace(name_, ": clock runs at ", std::lround(rate_ * 1000), "/1000");
}

void Host::StepClock() {
  Dice& dice = world_.dice;
  const double sign = dice.OneOf({-1, 1});
  const Duration step = Scale(world_.plan.pace, sign * dice.Magnitude(1, 1000));
  base_reading_ += step;
  world_.tally.Add(Seen::kClockStep);
  world_.Trace(name_, ": clock steps by ", step.count());
}

}  // namespace leasekv::sim
