#pragma once

#include <algorithm>
#include <chrono>

namespace leasekv {

using namespace std::chrono_literals;

using Duration = std::chrono::nanoseconds;

class Clock;

// A reading of this process's clock. It means nothing to another process.
using Instant = std::chrono::time_point<Clock, Duration>;

inline double Seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

// Time is passed in, so that tests can drive it.
class Clock {
 public:
  virtual ~Clock() = default;
  virtual Instant Now() = 0;
  virtual void SleepFor(Duration duration) = 0;
};

// CLOCK_BOOTTIME: it never steps, and it keeps counting while the machine is suspended.
Clock& SystemClock();

// The end of a call's time. It starts when first asked, so a call that never waits reads no clock.
class Deadline {
 public:
  Deadline(Clock& clock, Duration timeout) : clock_(clock), timeout_(timeout) {}

  Duration timeout() const { return timeout_; }

  Duration Remaining() {
    const Instant now = clock_.Now();
    start_ = std::min(start_, now);
    return timeout_ - (now - start_);
  }
  bool Passed() { return Remaining() <= 0ns; }

 private:
  Clock& clock_;
  Duration timeout_;
  Instant start_ = Instant::max();
};

}  // namespace leasekv
