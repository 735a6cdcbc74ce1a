#pragma once

#include <string>

#include "bench/values.h"
#include "common/clock.h"
#include "common/mapping.h"
#include "common/units.h"

namespace leasekv {

// Bytes that differ with the key, the stamp, the size and the position.
inline std::string Pattern(std::string_view key, uint64_t stamp, size_t size) {
  std::string value(size, '\0');
  bench::FillValue(key, stamp, value);
  return value;
}

// Waits for another thread or process. The limit is far beyond any healthy wait.
template <typename Condition>
bool Eventually(Condition condition) {
  for (Deadline deadline(SystemClock(), 60s); !deadline.Passed(); SystemClock().SleepFor(5ms)) {
    if (condition()) return true;
  }
  return false;
}

// Up to 2 GiB of them, which take no memory.
inline std::string_view Zeros(size_t size) {
  static const Result<Mapping> zeros = Mapping::Private(2 * kGiB);
  return {zeros->data(), size};
}

}  // namespace leasekv
