#include "common/units.h"

#include <array>
#include <charconv>
#include <cmath>
#include <optional>
#include <span>

#include "common/number_text.h"

namespace leasekv {
namespace {

struct Unit {
  std::string_view name;
  double scale;
};

// Each table opens with the units used for printing, smallest first.
constexpr size_t kPrintedSizeUnits = 5;
constexpr auto kSizeUnits = std::to_array<Unit>({
    {"B", 1},
    {"KiB", 0x1p10},
    {"MiB", 0x1p20},
    {"GiB", 0x1p30},
    {"TiB", 0x1p40},
    {"", 1},
    {"K", 0x1p10},
    {"M", 0x1p20},
    {"G", 0x1p30},
    {"T", 0x1p40},
    {"KB", 1e3},
    {"MB", 1e6},
    {"GB", 1e9},
    {"TB", 1e12},
});
constexpr size_t kPrintedTimeUnits = 7;
constexpr auto kTimeUnits = std::to_array<Unit>({
    {"ns", 1},
    {"us", 1e3},
    {"ms", 1e6},
    {"s", 1e9},
    {"m", 60e9},
    {"h", 3600e9},
    {"d", 86400e9},
    {"\xC2\xB5s", 1e3},
    {"sec", 1e9},
    {"min", 60e9},
});

std::optional<int64_t> ParseQuantity(std::string_view text, std::span<const Unit> units) {
  text = Trim(text);
  double number = 0;
  const auto [rest, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc()) return std::nullopt;
  for (const Unit& unit : units) {
    if (Lowercase(Trim({rest, text.end()})) != Lowercase(unit.name)) continue;
    const double quantity = number * unit.scale;
    if (quantity >= 0 && quantity < 0x1p62) return std::llround(quantity);
  }
  return std::nullopt;
}

std::string FormatQuantity(double quantity, std::span<const Unit> units) {
  Unit best = units.front();
  for (const Unit& unit : units) {
    if (std::abs(quantity) >= unit.scale) best = unit;
  }
  return StrCat(Decimal(quantity / best.scale, 4), best.name);
}

}  // namespace

Result<uint64_t> ParseSize(std::string_view text) {
  if (const auto bytes = ParseQuantity(text, kSizeUnits)) return static_cast<uint64_t>(*bytes);
  return Error(Code::kInvalidArgument, Quote(text),
               " is not a size; write it like 4096, 64KiB, 256MiB or 1.5GiB");
}

Result<Duration> ParseDuration(std::string_view text) {
  if (Trim(text) == "0") return 0ns;
  if (const auto nanoseconds = ParseQuantity(text, kTimeUnits)) return Duration(*nanoseconds);
  return Error(Code::kInvalidArgument, Quote(text),
               " is not a duration; write it with a unit, like 50ms, 1.5s, 10m or 2h");
}

std::string FormatSize(uint64_t bytes) {
  return FormatQuantity(static_cast<double>(bytes), std::span(kSizeUnits).first(kPrintedSizeUnits));
}

std::string FormatDuration(Duration duration) {
  return FormatQuantity(static_cast<double>(duration.count()),
                        std::span(kTimeUnits).first(kPrintedTimeUnits));
}

}  // namespace leasekv
