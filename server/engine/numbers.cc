#include "server/engine/numbers.h"

#include <algorithm>
#include <array>
#include <cerrno>
#include <charconv>
#include <cmath>
#include <cstdlib>

namespace leasekv::server {
namespace {

constexpr std::string_view kSpace = " \t\n\v\f\r";
constexpr size_t kMaxFloatBytes = 5 * 1024;  // The largest long double has 4,933 digits.

}  // namespace

std::optional<uint64_t> ParseCounter(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(kSpace), text.size()));
  if (text.starts_with('+')) text.remove_prefix(1);
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || (end != text.end() && kSpace.find(*end) == std::string_view::npos)) {
    return std::nullopt;
  }
  return number;
}

std::optional<int64_t> ParseInteger(std::string_view text) {
  if ((text.starts_with('0') && text.size() > 1) || text.starts_with("-0")) return std::nullopt;
  int64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  return error == std::errc() && end == text.end() ? std::optional(number) : std::nullopt;
}

std::optional<long double> ParseFloat(std::string_view text) {
  if (text.empty() || text.size() >= kMaxFloatBytes ||
      kSpace.find(text.front()) != std::string_view::npos)
    return std::nullopt;
  const std::string terminated(text);
  char* end = nullptr;
  errno = 0;
  const long double number = std::strtold(terminated.c_str(), &end);
  const bool is_out_of_range = errno == ERANGE && (number == 0 || std::isinf(number));
  if (end != terminated.data() + terminated.size() || is_out_of_range || std::isnan(number))
    return std::nullopt;
  return number;
}

// With 17 places, most short decimals come back as they were typed.
std::string FormatFloat(long double number) {
  std::array<char, kMaxFloatBytes> digits{};
  std::string_view text(
      digits.data(),
      std::to_chars(digits.begin(), digits.end(), number, std::chars_format::fixed, 17).ptr);
  text = text.substr(0, text.find_last_not_of('0') + 1);
  if (text.ends_with('.')) text.remove_suffix(1);
  return std::string(text == "-0" ? "0" : text);
}

}  // namespace leasekv::server
