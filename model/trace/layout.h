#pragma once

#include <optional>
#include <string>
#include <vector>

#include "model/trace/input.h"
#include "model/trace/rows.h"
#include "model/trace/trace.h"

namespace leasekv::model {

// A column of times or of TTLs.
struct TimeColumn {
  size_t column = 0;
  std::optional<Duration> unit;  // Seconds, unless the column's name gives one.
};

// Where a text trace keeps each part of a request. Columns count from 0.
struct Layout {
  char separator = kNoSeparator;
  bool verbatim = false;     // A line is a key, whatever quotes it has.
  bool twitter = false;      // The key may contain the separator.
  size_t skipped_lines = 0;  // Titles and the header.
  // Where set, rows that equal it are skipped: concatenated files repeat their header.
  std::vector<std::string> header;
  size_t columns = 1;
  size_t key_column = 0;
  std::optional<size_t> size_column;
  std::optional<size_t> key_size_column;  // This is added to the size.
  std::optional<size_t> op_column;
  std::optional<size_t> count_column;  // How many requests the row stands for.
  std::optional<TimeColumn> ttl_column;
  std::optional<TimeColumn> time_column;
  std::string description;
};

// Twitter's rows: timestamp, key, key size, value size, client, operation, TTL.
namespace twitter {
inline constexpr size_t kTime = 0;
inline constexpr size_t kKey = 1;
inline constexpr size_t kKeySize = 2;
inline constexpr size_t kValueSize = 3;
inline constexpr size_t kOperation = 5;
inline constexpr size_t kTtl = 6;
inline constexpr size_t kColumns = 7;
}  // namespace twitter

// Detects the layout from the first lines, and consumes nothing. An ambiguous file is an error.
Result<Layout> DetectLayout(const Input& input, const TraceOptions& options);

}  // namespace leasekv::model
