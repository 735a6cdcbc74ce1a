#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

// How counters are read from values, and written to them. All are decimal text.
namespace leasekv::server {

// memcached's: unsigned, and perhaps with spaces around it.
std::optional<uint64_t> ParseCounter(std::string_view text);

// Redis's: signed, and written in exactly one way, so not "+1", "01" or "-0".
std::optional<int64_t> ParseInteger(std::string_view text);
inline constexpr std::string_view kNotAnInteger = "value is not an integer or out of range";

// Redis's too. It may be infinite, but is never NaN.
std::optional<long double> ParseFloat(std::string_view text);
std::string FormatFloat(long double number);

}  // namespace leasekv::server
