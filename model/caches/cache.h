#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include "model/trace/request.h"

namespace leasekv::model {

// The default rate, in requests a second. The daemon's policies need a clock, although their
// results depend little on its speed. TTLs use the same clock if the trace has no times.
inline constexpr double kDefaultRate = 100'000;

struct Capacity {
  enum class Unit { kRecords, kBytes };

  bool in_bytes() const { return unit == Unit::kBytes; }

  uint64_t amount = 0;
  Unit unit = Unit::kRecords;
};

// A disk cache behind a capacity in bytes. Only the daemon's policies use one.
struct Disk {
  uint64_t bytes = 0;            // Zero is none.
  uint32_t record_overhead = 0;  // The part of a record's size that is not its value.
};

struct CacheState {
  uint64_t records = 0;
  uint64_t used = 0;  // This and `leased` are in the capacity's unit.
  // Only a cache that has leases gives these.
  std::optional<uint64_t> leased;
  std::optional<double> term;        // In requests.
  std::optional<uint64_t> renewals;  // Keys renewed so far.
  // Only the daemon's policies give these.
  uint64_t lost_records = 0;  // Evicted or refused so far.
  uint64_t most_used = 0;
  uint64_t disk_hits = 0;
  uint64_t disk_written_bytes = 0;
};

// A cache under replay. Time is counted in requests.
class Cache {
 public:
  virtual ~Cache() = default;

  // Serves the next requests in order, and returns how many reads missed.
  virtual uint64_t Serve(std::span<const Request> requests) = 0;

  virtual CacheState State() const = 0;

  // How many pages so far lay in their prompt's usable prefix.
  virtual uint64_t usable_hits() const { return 0; }
};

}  // namespace leasekv::model
