#pragma once

// Numbers as text, and lists in a flag's value.

#include <array>
#include <charconv>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace leasekv::model {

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

// Nothing, unless all of `text` is one number.
template <typename Number>
std::optional<Number> ParseNumber(std::string_view text) {
  Number number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return number;
}

// There is always one part more than there are separators.
inline std::vector<std::string_view> SplitAt(std::string_view text, char separator) {
  std::vector<std::string_view> parts;
  for (size_t end = 0; end != text.npos; text.remove_prefix(end + 1)) {
    end = text.find(separator);
    parts.push_back(text.substr(0, end));
  }
  return parts;
}

}  // namespace leasekv::model
