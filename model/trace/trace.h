#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>

#include "common/result.h"
#include "model/trace/request.h"

namespace leasekv::model {

// A stream of requests, read once in constant memory.
class Trace {
 public:
  static constexpr size_t kBatchRequests = 4096;

  virtual ~Trace() = default;

  // The next requests, valid until the next call; none at the end. A failure names the file, the
  // line or offset, and the cure, and ends the trace. A file with no requests is a failure.
  virtual Result<std::span<const Request>> Next() = 0;

  // The share read so far, where the length is known.
  virtual std::optional<double> Progress() const = 0;

  // How the trace is being read, so that a user can check what was detected.
  virtual std::string Describe() const = 0;

  // Whether its requests have times.
  virtual bool timed() const { return false; }
};

// How many requests of a pipe --fill=auto searches for a set or an add. A later first one is an
// error.
inline constexpr size_t kFillLookAhead = 64 * Trace::kBatchRequests;

// Whatever is left at "auto" or empty is detected. Messages name these as flags: --key_column.
struct TraceOptions {
  bool NamesColumns() const {
    return !StrCat(key_column, size_column, op_column, ttl_column, time_column, count_column)
                .empty();
  }

  std::string trace_format = "auto";  // Or keys, csv, twitter, mooncake, oracleGeneral.
  std::string key_column;             // A name, or a number from 1.
  std::string size_column;
  // These four may also be "none", to leave the column unread.
  std::string op_column;
  std::string ttl_column;
  std::string time_column;
  std::string count_column;
  std::string separator;        // One character, "tab" or "space".
  std::string header = "auto";  // Or yes, no.
  // Whether a read that misses is followed by a set: yes, no, or auto, which is yes unless the
  // trace stores values itself.
  std::string fill = "auto";
  bool reads_only = false;   // Keep only the reads, and the sets that size their fills.
  bool needs_times = false;  // Otherwise times are read only for the sake of TTLs.
  // Every request gets this size, and the file's sizes are not read. Without it the file must
  // have sizes. Use 1 to count records.
  std::optional<uint32_t> value_size = 1;
};

// Opens a file, or stdin for "-". A key that is a plain decimal number is that number, and any
// other is hashed to 64 bits.
Result<std::unique_ptr<Trace>> OpenTrace(const std::string& path, const TraceOptions& options);

struct ZipfOptions {
  uint64_t records = 0;
  double alpha = 0.99;
  uint64_t requests = 0;
  uint32_t value_size = 1;
  uint64_t seed = 1;
};

// Independent requests, in which key r of [0, records) has weight (r + 1)^-alpha.
Result<std::unique_ptr<Trace>> GenerateZipf(const ZipfOptions& options);

}  // namespace leasekv::model
