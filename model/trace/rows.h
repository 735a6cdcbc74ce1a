#pragma once

// Cuts text into lines and lines into fields, and reads what a field stands for.

#include <algorithm>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/hash.h"
#include "common/number_text.h"
#include "model/trace/request.h"

struct csv_parser;  // NOLINT(readability-identifier-naming)

namespace leasekv::model {

inline constexpr size_t kMaxLineBytes = size_t{64} << 10;
inline constexpr char kNoSeparator = '\n';

using RowFields = std::vector<std::string>;

// The length of the first line, which ends at LF, CR or CRLF. A zero byte also stops the search,
// for the caller to refuse.
inline size_t LineLength(std::string_view text) {
  const auto ends_line = [](unsigned char byte) {
    return byte <= '\r' && (byte == '\n' || byte == '\r' || byte == '\0');
  };
  return std::find_if(text.begin(), text.end(), ends_line) - text.begin();
}

// The length of the line break at the front of `text`.
inline size_t BreakLength(std::string_view text) {
  return text.starts_with("\r\n") ? 2 : std::min<size_t>(1, text.size());
}

// Drops spaces, tabs and no-break spaces at both ends.
inline std::string_view Unpadded(std::string_view text) {
  constexpr std::string_view kNoBreakSpace = "\xC2\xA0";
  while (true) {
    if (text.starts_with(' ') || text.starts_with('\t')) {
      text.remove_prefix(1);
    } else if (text.ends_with(' ') || text.ends_with('\t')) {
      text.remove_suffix(1);
    } else if (text.starts_with(kNoBreakSpace)) {
      text.remove_prefix(kNoBreakSpace.size());
    } else if (text.ends_with(kNoBreakSpace)) {
      text.remove_suffix(kNoBreakSpace.size());
    } else {
      return text;
    }
  }
}

// A key may begin with '#', so a comment needs a space after it.
inline bool IsComment(std::string_view line) { return line.starts_with("# ") || line == "#"; }

inline bool AllEmpty(const std::vector<std::string_view>& fields) {
  return std::ranges::all_of(fields, [](std::string_view field) { return field.empty(); });
}

inline std::optional<uint64_t> ParseWhole(std::string_view text) {
  return ParseNumber<uint64_t>(text);
}

// A plain decimal number is its own key, and any other text is hashed.
inline uint64_t KeyOf(std::string_view text) {
  // 007 and 7 are different keys.
  const bool padded = text.size() > 1 && text[0] == '0';
  const std::optional<uint64_t> number = padded ? std::nullopt : ParseWhole(text);
  return number ? *number : Hash(text, 0);
}

enum class Quoting { kValid, kUnclosed, kTextAfterQuote };

// Splits rows into fields, and drops the padding around each. libcsv parses any row that has
// quotes. If the separator is a space, a run of spaces counts as one.
class RowSplitter {
 public:
  explicit RowSplitter(char separator);
  RowSplitter(const RowSplitter&) = delete;
  RowSplitter& operator=(const RowSplitter&) = delete;
  ~RowSplitter();

  // The fields are valid until the next call. They lie in one buffer with a separator after each,
  // so neighbours can be joined again. After bad quoting they are the fields before the fault.
  Quoting Split(std::string_view row, std::vector<std::string_view>& fields);

 private:
  Quoting SplitQuoted(std::string_view row, std::vector<std::string_view>& fields);
  static void AddField(void* bytes, size_t size, void* context);

  std::unique_ptr<csv_parser> parser_;
  char separator_;
  std::string buffer_;
  size_t used_ = 0;
  std::vector<std::string_view>* fields_ = nullptr;
};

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
