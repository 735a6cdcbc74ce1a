#pragma once

// Cuts text into lines, and lines into fields.

#include <algorithm>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "model/text.h"

namespace leasekv::model {

inline constexpr size_t kMaxLineBytes = size_t{64} << 10;
inline constexpr char kNoSeparator = '\n';

using RowFields = std::vector<std::string_view>;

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

// Concatenated files have a byte order mark at the start of each.
inline std::string_view WithoutByteOrderMark(std::string_view line) {
  return line.starts_with("\xEF\xBB\xBF") ? line.substr(3) : line;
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

inline bool AllEmpty(const RowFields& fields) {
  return std::all_of(fields.begin(), fields.end(), [](auto field) { return field.empty(); });
}

inline std::optional<uint64_t> ParseWhole(std::string_view text) {
  return ParseNumber<uint64_t>(text);
}

enum class Quoting { kSound, kOpen, kStray };

// Splits as RFC 4180 does, and drops the padding and quotes around each field. A doubled quote
// stays doubled, since keys are only compared. A run of spaces is one separator.
inline Quoting SplitFields(std::string_view line, char separator, RowFields& fields) {
  fields.clear();
  while (true) {
    if (separator == ' ') line = Unpadded(line);
    size_t end = line.find(separator);
    std::string_view field = Unpadded(line.substr(0, end));
    if (field.starts_with('"')) {
      const size_t first = field.data() + 1 - line.data();
      size_t close = line.find('"', first);
      while (close != line.npos && line.substr(close).starts_with("\"\"")) {
        close = line.find('"', close + 2);
      }
      if (close == line.npos) return Quoting::kOpen;
      end = line.find(separator, close);
      if (Unpadded(line.substr(close, end - close)).size() > 1) return Quoting::kStray;
      field = Unpadded(line.substr(first, close - first));
    }
    fields.push_back(field);
    if (end == line.npos) return Quoting::kSound;
    line.remove_prefix(end + 1);
  }
}

}  // namespace leasekv::model
