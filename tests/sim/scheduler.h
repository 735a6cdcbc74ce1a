#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "common/clock.h"
#include "tests/sim/fiber.h"

namespace leasekv::sim {

// True time, since the run began. No simulated process can read it.
using Time = Duration;
inline constexpr Time kNever = Time::max();

// Runs simulated threads in the order of true time, which passes only while all of them sleep.
class Scheduler {
 public:
  using ThreadId = size_t;

  Time now() const { return now_; }
  ThreadId current() const { return current_; }

  ThreadId Spawn(std::function<void()> body);

  // Returns false if some thread has not ended by `limit`.
  bool Run(Time limit);

  void SleepUntil(Time time) { Block(time, /*wakeable=*/false); }
  void SleepFor(Duration duration) { SleepUntil(now_ + duration); }

  // A sleep that Wake can shorten. Wake does nothing to a thread that is not in one.
  void IdleUntil(Time time) { Block(time, /*wakeable=*/true); }
  void Wake(ThreadId thread, Time time);

 private:
  struct Thread {
    std::unique_ptr<Fiber> fiber;
    Time runs_at;
    bool wakeable = false;
  };

  void Block(Time until, bool wakeable);
  ThreadId Earliest() const;

  std::vector<Thread> threads_;
  std::vector<ThreadId> unfinished_;
  ThreadId current_ = 0;
  Time now_{0};
  Time limit_{0};
};

}  // namespace leasekv::sim
