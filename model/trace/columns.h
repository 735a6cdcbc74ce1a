#pragma once

// Finds what each column of a table holds.

#include <string>
#include <string_view>
#include <vector>

#include "model/trace/layout.h"

namespace leasekv::model {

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

// Sets the layout's columns and its description. It already has their number, and says whether
// they are Twitter's.
Status AssignColumns(const Input& input, const TableSample& sample, const TraceOptions& options,
                     Layout& layout);

}  // namespace leasekv::model
