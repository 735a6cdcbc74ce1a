#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/result.h"

namespace leasekv {

inline constexpr uint64_t kKiB = 1024;
inline constexpr uint64_t kMiB = 1024 * kKiB;
inline constexpr uint64_t kGiB = 1024 * kMiB;

// "100", "1.5GiB", "256 mib". KiB and a bare K are 1024 bytes; KB is 1000.
Result<uint64_t> ParseSize(std::string_view text);

// "50ms", "1.5s", "2m": one of ns, us, ms, s, m, h, d. Only "0" needs no unit.
Result<Duration> ParseDuration(std::string_view text);

// For people to read: rounded, in a form that the parsers accept.
std::string FormatSize(uint64_t bytes);
std::string FormatDuration(Duration duration);

}  // namespace leasekv
