#include <array>
#include <cctype>

#include "model/trace/layout.h"

namespace leasekv::model {
namespace {

// Column names, as Simplified spells them. An earlier group beats a later one.
using Names = std::span<const std::string_view>;
constexpr auto kKeyNames =
    std::to_array<std::string_view>({"key keys cachekey anonymizedkey keyid objid objectid lbn lba",
                                     "object obj url item itemid block blockid page pageid", "id"});
constexpr auto kSizeNames = std::to_array<std::string_view>(
    {"size objsize objectsize sizebytes", "valuesize valuebytes", "bytes length"});
constexpr auto kOpColumnNames =
    std::to_array<std::string_view>({"op operation optype", "cmd command"});
constexpr auto kCountNames = std::to_array<std::string_view>({"opcount"});
constexpr auto kTtlNames = std::to_array<std::string_view>({"ttl timetolive"});
constexpr auto kTimeNames =
    std::to_array<std::string_view>({"time timestamp optime requesttime clocktime", "ts t"});

// In a block trace every row counts as a read, because a disk's cache loads what it misses and
// keeps written blocks too. These names and operations identify such a trace.
constexpr std::string_view kBlockAddressNames = "lbn lba";
constexpr std::string_view kDiskOperations = "r w 28 2a";  // The last two are SCSI's codes.

// What may follow the name of a column of times or TTLs.
constexpr auto kTimeUnits = std::to_array<std::pair<std::string_view, Duration>>({
    {"ms millis milliseconds", 1ms},
    {"us micros microseconds", 1us},
    {"ns nanos nanoseconds", 1ns},
    {"s sec secs seconds", 1s},
});

// "Object ID" and object_id are one name.
std::string Simplified(std::string_view name) {
  std::string simple;
  for (const unsigned char byte : name) {
    if (byte > 127 || std::isalnum(byte) != 0) simple += static_cast<char>(std::tolower(byte));
  }
  return simple;
}

bool IsAmong(std::string_view name, std::string_view words) {
  return StrCat(" ", words, " ").find(StrCat(" ", Simplified(name), " ")) != std::string::npos;
}

std::vector<size_t> ColumnsNamed(const RowFields& header, Names groups) {
  std::vector<size_t> found;
  for (const std::string_view group : groups) {
    for (size_t column = 0; column < header.size(); ++column) {
      if (IsAmong(header[column], group)) found.push_back(column);
    }
    if (!found.empty()) break;
  }
  return found;
}

std::vector<size_t> ColumnsNamed(const RowFields& header, std::string_view name) {
  const std::string simple = Simplified(name);
  return ColumnsNamed(header, std::array{std::string_view(simple)});
}

// Splits "time_ms", "time (ms)" or "timeMs" into the name and the unit.
std::pair<std::string_view, std::optional<Duration>> SplitUnit(std::string_view name) {
  for (size_t at = 1; at < name.size(); ++at) {
    const unsigned char before = name[at - 1];
    const unsigned char here = name[at];
    if (std::isalnum(here) != 0 && (std::isupper(here) == 0 || std::islower(before) == 0)) continue;
    for (const auto& [words, unit] : kTimeUnits) {
      if (IsAmong(name.substr(at), words)) return {name.substr(0, at), unit};
    }
  }
  return {name, std::nullopt};
}

class ColumnChooser {
 public:
  ColumnChooser(const Input& input, const TableSample& sample, const TraceOptions& options,
                Layout& layout)
      : input_(input),
        sample_(sample),
        header_(sample.header),
        options_(options),
        layout_(layout) {}

  Status Assign() {
    LEASEKV_RETURN_IF_ERROR(AssignKey());
    LEASEKV_ASSIGN_OR_RETURN(layout_.count_column,
                             Optional("count", options_.count_column, header_, kCountNames));
    if (!options_.value_size) LEASEKV_RETURN_IF_ERROR(AssignSizes());
    LEASEKV_RETURN_IF_ERROR(AssignOp());
    LEASEKV_RETURN_IF_ERROR(AssignTimes());
    if (layout_.count_column) Mention("counts", *layout_.count_column);
    return {};
  }

 private:
  Status Refuse(std::string_view problem) const { return input_.Refuse(sample_.place, problem); }

  Status AssignKey() {
    if (layout_.twitter) {
      layout_.key_column = twitter::kKey;
      layout_.description = "Twitter's columns";
    } else if (options_.key_column.empty() && sample_.only_keys) {
      layout_.description = "a key per line";
      if (!header_.empty()) layout_.description += " under the header " + Quote(header_[0]);
    } else {
      LEASEKV_ASSIGN_OR_RETURN(layout_.key_column, Choose("key", options_.key_column, kKeyNames));
      layout_.description = StrCat("keys in column ", NameColumn(layout_.key_column));
    }
    return {};
  }

  Status AssignSizes() {
    if (layout_.twitter && options_.size_column.empty()) {
      layout_.size_column = twitter::kValueSize;
      layout_.key_size_column = twitter::kKeySize;
      return {};
    }
    if (options_.size_column.empty() && sample_.only_keys) {
      return input_.Refuse("", "it has no sizes; give --value_size");
    }
    LEASEKV_ASSIGN_OR_RETURN(const size_t column, Choose("size", options_.size_column, kSizeNames));
    layout_.size_column = column;
    layout_.description += StrCat(", sizes in ", NameColumn(column));
    const std::vector<size_t> key_size = ColumnsNamed(header_, "keysize");
    if (!options_.size_column.empty() || key_size.size() != 1) return {};
    // In CacheLib's traces, which have counts, "size" is that of the value alone.
    const bool cachelib = !ColumnsNamed(header_, kCountNames).empty();
    if (cachelib || IsAmong(header_[column], "valuesize valuebytes")) {
      layout_.key_size_column = key_size[0];
      layout_.description += StrCat(" plus ", NameColumn(key_size[0]));
    }
    return {};
  }

  Status AssignOp() {
    LEASEKV_ASSIGN_OR_RETURN(layout_.op_column, Optional("op", options_.op_column, header_,
                                                         kOpColumnNames, twitter::kOperation));
    const bool guessed = layout_.op_column && options_.op_column.empty() && !layout_.twitter;
    if (guessed && IsOfADisk(*layout_.op_column)) {
      layout_.description +=
          StrCat(", a disk's operations in ", NameColumn(*layout_.op_column), " taken as reads");
      layout_.op_column.reset();
    }
    if (layout_.op_column) Mention("operations", *layout_.op_column);
    if (layout_.op_column || !options_.reads_only) return {};
    return Refuse("--reads_only needs a column of operations; drop it or give --op_column");
  }

  bool IsOfADisk(size_t op_column) const {
    const size_t key = layout_.key_column;
    if (key < header_.size() && IsAmong(header_[key], kBlockAddressNames)) return true;
    return std::any_of(sample_.rows.begin(), sample_.rows.end(), [&](const RowFields& row) {
      return op_column < row.size() && IsAmong(row[op_column], kDiskOperations);
    });
  }

  Status AssignTimes() {
    // TTLs belong to the writes that --reads_only drops.
    if (!options_.reads_only || !options_.ttl_column.empty()) {
      LEASEKV_ASSIGN_OR_RETURN(layout_.ttl_column,
                               OfTimes("ttl", options_.ttl_column, kTtlNames, twitter::kTtl));
    }
    if (layout_.ttl_column) Mention("TTLs", layout_.ttl_column->column);
    if (!layout_.ttl_column && !options_.needs_times && options_.time_column.empty()) return {};
    LEASEKV_ASSIGN_OR_RETURN(layout_.time_column,
                             OfTimes("time", options_.time_column, kTimeNames, twitter::kTime));
    if (layout_.time_column) {
      Mention("times", layout_.time_column->column);
    } else if (options_.needs_times) {
      return Refuse("--trace_speed needs a column of times; drop it or give --time_column");
    } else if (layout_.ttl_column) {
      layout_.description += ", no times";
    }
    return {};
  }

  Result<std::optional<TimeColumn>> OfTimes(std::string_view role, const std::string& given,
                                            Names known, size_t in_twitter) const {
    RowFields names;
    for (const std::string_view name : header_) names.emplace_back(SplitUnit(name).first);
    LEASEKV_ASSIGN_OR_RETURN(const std::optional<size_t> column,
                             Optional(role, given, names, known, in_twitter));
    if (!column) return std::nullopt;
    return TimeColumn{*column,
                      *column < header_.size() ? SplitUnit(header_[*column]).second : std::nullopt};
  }

  // Finds an optional column. It searches `names`, which is the header, perhaps without its units.
  Result<std::optional<size_t>> Optional(std::string_view role, const std::string& given,
                                         const RowFields& names, Names known,
                                         std::optional<size_t> in_twitter = {}) const {
    if (given == "none") return std::nullopt;
    if (!given.empty()) {
      LEASEKV_ASSIGN_OR_RETURN(const size_t column, Choose(role, given, known));
      return column;
    }
    if (layout_.twitter) return in_twitter;
    const std::vector<size_t> found = ColumnsNamed(names, known);
    if (found.size() > 1) return RefuseAmbiguous(role, found);
    return found.empty() ? std::nullopt : std::optional(found[0]);
  }

  Result<size_t> Choose(std::string_view role, const std::string& given, Names known) const {
    const std::string flag = StrCat("--", role, "_column");
    if (const std::optional<uint64_t> number = ParseWhole(given)) {
      if (*number >= 1 && *number <= layout_.columns) return *number - 1;
      return Refuse(StrCat(flag, " must be from 1 to ", layout_.columns, ", the last column"));
    }
    const std::string_view cure = role == "key" ? ", or --trace_format=keys if each line is one key"
                                  : role == "size" ? ", or --value_size"
                                                   : "";
    if (header_.empty()) {
      return Refuse(StrCat(Quote(sample_.first_line), " is not a header that names the ", role,
                           "; give ", flag, "=NUMBER (from 1)", cure));
    }
    const std::vector<size_t> found =
        given.empty() ? ColumnsNamed(header_, known) : ColumnsNamed(header_, given);
    if (found.size() == 1) return found[0];
    if (found.size() > 1) return RefuseAmbiguous(role, found);
    std::string names;
    for (const std::string_view name : header_) names += StrCat(names.empty() ? "" : ", ", name);
    return Refuse(StrCat("no column of ", Quote(names), " is ",
                         given.empty() ? StrCat("known as the ", role) : "named " + Quote(given),
                         "; give ", flag, "=NAME", given.empty() ? cure : ""));
  }

  Status RefuseAmbiguous(std::string_view role, const std::vector<size_t>& found) const {
    return Refuse(StrCat("columns ", NameColumn(found[0]), " and ", NameColumn(found[1]),
                         " could both be the ", role, "; choose one with --", role, "_column"));
  }

  void Mention(std::string_view what, size_t column) {
    if (!layout_.twitter) layout_.description += StrCat(", ", what, " in ", NameColumn(column));
  }

  std::string NameColumn(size_t column) const {
    return StrCat(column + 1, column < header_.size() ? " (" + Escape(header_[column]) + ")" : "");
  }

  const Input& input_;
  const TableSample& sample_;
  const RowFields& header_;
  const TraceOptions& options_;
  Layout& layout_;
};

}  // namespace

bool HasKeyName(const RowFields& fields, const TraceOptions& options) {
  const std::string& given = options.key_column;
  if (!given.empty() && !ParseWhole(given) && !ColumnsNamed(fields, given).empty()) return true;
  return !ColumnsNamed(fields, kKeyNames).empty();
}

Status AssignColumns(const Input& input, const TableSample& sample, const TraceOptions& options,
                     Layout& layout) {
  return ColumnChooser(input, sample, options, layout).Assign();
}

}  // namespace leasekv::model
