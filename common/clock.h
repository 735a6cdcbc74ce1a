#pragma once

#include <algorithm>
#include <chrono>
#include <functional>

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
  // While a call waits, `cancelled` is asked this often whether to end it at once.
  static constexpr Duration kCancelInterval = 50ms;
  using Cancelled = std::function<bool()>;

  Deadline(Clock& clock, Duration timeout, const Cancelled* cancelled = nullptr)
      : clock_(&clock), timeout_(timeout), ask_(cancelled) {}

  Duration timeout() const { return timeout_; }
  bool cancelled() const { return cancelled_; }
  bool started() const { return start_ != Instant::max(); }
  void StartAt(Instant start) { start_ = start; }

  Duration Remaining() {
    const Instant now = clock_->Now();
    start_ = std::min(start_, now);
    if (ask_ != nullptr && !cancelled_ && now - start_ >= ask_after_) {
      ask_after_ = now - start_ + kCancelInterval;
      cancelled_ = (*ask_)();
    }
    return cancelled_ ? 0ns : timeout_ - (now - start_);
  }
  bool Passed() { return Remaining() <= 0ns; }

  // How long to sleep before asking again.
  Duration NextSleep() {
    return ask_ == nullptr ? Remaining() : std::min(Remaining(), kCancelInterval);
  }

  // For one of `parts` attempts that share the time left.
  Deadline Share(int64_t parts) { return {*clock_, Remaining() / parts, ask_}; }

 private:
  Clock* clock_;
  Duration timeout_;
  const Cancelled* ask_;
  Instant start_ = Instant::max();
  Duration ask_after_ = kCancelInterval;
  bool cancelled_ = false;
};

}  // namespace leasekv
