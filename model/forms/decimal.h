#pragma once

#include <array>
#include <cstdio>
#include <string>

namespace leasekv::model {

// For people to read, with at most this many significant digits.
inline std::string Decimal(double value, int digits = 10) {
  std::array<char, 40> text;
  std::snprintf(text.data(), text.size(), "%.*g", digits, value);
  return text.data();
}

}  // namespace leasekv::model
