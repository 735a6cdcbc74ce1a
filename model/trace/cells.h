#pragma once

// What the text in one cell of a trace stands for.

#include <cstdint>
#include <optional>
#include <string_view>

#include "model/trace/request.h"

namespace leasekv::model {

// A whole number, also as data frames (512.0) and spreadsheets (1.137E+03) write it. But 1.000 is
// refused, since it may be a thousand.
std::optional<uint64_t> ParseCount(std::string_view text);

// A finite number that is not negative, with a decimal point or a decimal comma.
std::optional<double> ParseDecimal(std::string_view text);

// Whether the text is like 3,600 or 3.600, which mean different numbers in different countries.
bool MayBeThousands(std::string_view text);

// Whether the text is like 1.66876E+11, as a spreadsheet saves a number of twelve digits or more.
bool IsRoundedNumber(std::string_view text);

struct OpName {
  std::string_view name;
  Op op = Op::kGetOrFill;
  bool keeps_size = false;  // incr and decr count as an append of zero bytes.
};

// An operation by the name that Twitter's traces, CacheLib's or YCSB give it, in either case.
std::optional<OpName> ParseOp(std::string_view text);

}  // namespace leasekv::model
