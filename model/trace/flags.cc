#include "model/trace/flags.h"

#include <gflags/gflags.h>

DEFINE_string(trace, "", "The trace to replay: plain, gzip, xz, zstd or bzip2. - is stdin.");
DEFINE_string(trace_format, "auto",
              "auto, keys (one a line), csv, twitter, mooncake or oracleGeneral.");
DEFINE_string(key_column, "", "The trace's column of keys, by name or by number from 1.");
DEFINE_string(size_column, "", "The trace's column of sizes in bytes, by name or by number.");
DEFINE_string(op_column, "", "The trace's column of operations, or none to make every row a read.");
DEFINE_string(ttl_column, "", "The trace's column of TTLs in seconds, or none.");
DEFINE_string(time_column, "", "The trace's column of times in seconds, or none.");
DEFINE_string(count_column, "", "The trace's column of how often each row repeats, or none.");
DEFINE_string(separator, "", "What is between the trace's columns: one character, tab or space.");
DEFINE_string(header, "auto", "Whether the trace opens with a header: auto, yes or no.");
DEFINE_string(fill, "auto",
              "Whether a set follows each miss: yes, no, or auto (yes, unless a trace has sets).");
DEFINE_bool(reads_only, false, "Replay only the trace's reads.");

namespace leasekv::model {

const char* const kTraceFlagsFile = __FILE__;

const std::vector<const char*> kTraceFormatFlags = {
    "trace_format", "key_column",   "size_column", "op_column", "ttl_column",
    "time_column",  "count_column", "separator",   "header",    "reads_only"};

TraceOptions TraceOptionsFromFlags() {
  return {.trace_format = FLAGS_trace_format,
          .key_column = FLAGS_key_column,
          .size_column = FLAGS_size_column,
          .op_column = FLAGS_op_column,
          .ttl_column = FLAGS_ttl_column,
          .time_column = FLAGS_time_column,
          .count_column = FLAGS_count_column,
          .separator = FLAGS_separator,
          .header = FLAGS_header,
          .fill = FLAGS_fill,
          .reads_only = FLAGS_reads_only,
          .value_size = std::nullopt};
}

}  // namespace leasekv::model
