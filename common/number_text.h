#pragma once

// Formats and parses numbers, whatever the locale.

#include <array>
#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace leasekv {

// `format` is what std::to_chars takes after the number.
template <typename... Format>
std::string FormatNumber(double number, Format... format) {
  std::array<char, 400> digits;  // Enough for any double, written out in full.
  return {digits.data(), std::to_chars(digits.begin(), digits.end(), number, format...).ptr};
}

inline std::string Fixed(double number, int decimals) {
  return FormatNumber(number, std::chars_format::fixed, decimals);
}

// For people to read, with at most this many significant digits.
inline std::string Decimal(double number, int digits = 10) {
  return FormatNumber(number, std::chars_format::general, digits);
}

// The fewest digits that read back as the same number.
inline std::string Exact(double number) { return FormatNumber(number); }

// Returns nothing unless all of `text` is one number.
template <typename Number>
std::optional<Number> ParseNumber(std::string_view text) {
  Number number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return number;
}

// Zero if there is nothing to divide by.
inline double Ratio(uint64_t part, uint64_t whole) {
  return whole == 0 ? 0 : static_cast<double>(part) / static_cast<double>(whole);
}

}  // namespace leasekv
