#pragma once

#include <rocksdb/db.h>

#include <atomic>
#include <optional>

#include "common/clock.h"

namespace leasekv::server {

struct KeyRange {
  std::string first;
  std::string last;
};

// Finds expired records by scanning the store, a part at a time. A pass also finds when the next
// TTL ends, and no new pass starts before then.
class ExpirySearch {
 public:
  // `time` is on the store's clock.
  explicit ExpirySearch(const std::atomic<Duration>& time) : time_(time) {}

  // Call from any thread, once a record whose TTL ends at `end` has been written.
  void NoteExpiry(Duration end);

  bool IsDue() const;
  // Reads about `bytes` more. Returns the range of the expired records among them.
  std::optional<KeyRange> Advance(rocksdb::DB& db, uint64_t bytes);

 private:
  using SteadyClock = std::chrono::steady_clock;

  const std::atomic<Duration>& time_;
  std::atomic<Duration> earliest_end_ = Duration::min();  // Unknown until the first pass.
  std::optional<std::string> next_key_;                   // None between passes.
  Duration spent_{0};
  SteadyClock::time_point next_pass_;
};

}  // namespace leasekv::server
