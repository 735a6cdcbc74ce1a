#pragma once

// Text traces: layout.cc finds the rows, columns.cc the columns, and text_trace.cc reads them.

#include <memory>
#include <optional>
#include <string>
#include <string_view>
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

// The start of a table, cut into fields.
struct TableSample {
  RowFields header;  // Empty if there is none.
  std::vector<RowFields> rows;
  std::string_view first_line;
  std::string place;       // The line that an error names: the header, or else the first row.
  bool only_keys = false;  // No column but the first is filled.
};

// Whether one of the fields could be the name of the column of keys.
bool HasKeyName(const RowFields& fields, const TraceOptions& options);

// The last step of DetectLayout: finds what each column holds, and describes them. The layout
// already has their number, and says whether they are Twitter's.
Status AssignColumns(const Input& input, const TableSample& sample, const TraceOptions& options,
                     Layout& layout);

// Reads a key per line, or a table. A read is Op::kGetOrFill, unless it lacks a value size.
std::unique_ptr<Trace> OpenTextTrace(std::unique_ptr<Input> input, Layout layout,
                                     const TraceOptions& options);

}  // namespace leasekv::model
