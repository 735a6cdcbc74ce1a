#pragma once

// Turns a trace's timestamps and TTLs into durations.

#include <algorithm>
#include <cmath>
#include <optional>

#include "common/clock.h"

namespace leasekv::model {

// Rounds to a microsecond, since a double that counts seconds since 1970 is no more precise.
inline Duration DurationOf(double count, Duration unit) {
  constexpr Duration kLongest = 3653 * 24h;  // Ten years.
  const double seconds = std::clamp(count * Seconds(unit), -Seconds(kLongest), Seconds(kLongest));
  return std::chrono::microseconds(std::llround(seconds * 1e6));
}

// The time since a trace's first timestamp, which never goes back.
class TraceTime {
 public:
  // Returns nothing if the timestamp is long before an earlier one.
  std::optional<Duration> Advance(double timestamp, Duration unit) {
    if (!first_) first_ = timestamp;
    const Duration since_first = DurationOf(timestamp - *first_, unit);
    if (since_first < latest_ - kMostDisorder) return std::nullopt;
    return latest_ = std::max(latest_, since_first);
  }

 private:
  // Logs of several threads are a little out of order.
  static constexpr Duration kMostDisorder = 10min;

  std::optional<double> first_;
  Duration latest_ = 0ns;
};

}  // namespace leasekv::model
