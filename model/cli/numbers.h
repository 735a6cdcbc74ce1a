#pragma once

#include <array>
#include <charconv>
#include <string>

namespace leasekv::model {

inline std::string Fixed(double number, int decimals) {
  std::array<char, 400> digits{};  // Enough for any double.
  return {
      digits.data(),
      std::to_chars(digits.begin(), digits.end(), number, std::chars_format::fixed, decimals).ptr};
}

// The fewest digits that read back as the same number.
inline std::string Exact(double number) {
  std::array<char, 32> digits{};
  return {digits.data(), std::to_chars(digits.begin(), digits.end(), number).ptr};
}

}  // namespace leasekv::model
