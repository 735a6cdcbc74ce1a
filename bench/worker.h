#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "bench/failures.h"
#include "bench/operations.h"
#include "bench/target.h"
#include "common/clock.h"
#include "common/histogram.h"

namespace leasekv::bench {

// One thread's part in one phase of a run.
struct PhaseSettings {
  uint64_t operations = 0;
  uint64_t depth = 1;
  Duration duration = 0ns;  // Zero sets no limit.

  // Open loop, unless interval_ns is zero: operation i is due offset_ns + i * interval_ns in.
  double interval_ns = 0;
  double offset_ns = 0;
};

struct Measurements {
  void Merge(const Measurements& other);

  uint64_t hits = 0;
  uint64_t misses = 0;
  uint64_t pages = 0;        // The reads that belong to prompts.
  uint64_t usable_hits = 0;  // The pages before their prompt's first miss.
  Histogram latency_ns;      // One entry for each operation.
  Histogram get_latency_ns;  // Reads that hit; in batches, the get call of every read.
  Duration max_lag = 0ns;    // The furthest that an operation fell behind its time in the trace.
  Instant start = Instant::max();
  Instant end = Instant::min();
};

// The measuring loop, which is the same for every target and phase. It allocates nothing per
// operation, and in closed loop one clock reading ends an operation and starts the next.
// Aligned so that two threads' workers share no cache line.
class alignas(64) Worker {
 public:
  Worker(std::unique_ptr<Target> target, const Workload& workload, Random stamps, Clock& clock,
         Failures& failures);

  Measurements Run(OperationSource& source, const PhaseSettings& settings);

  Target& target() { return *target_; }

  // The operations completed in all phases. Any thread may call it.
  uint64_t completed() const { return completed_.load(std::memory_order_relaxed); }

 private:
  // Each of these runs from `start`, records the latency, and returns the time when it ended.
  Instant RunSingle(const Operation& operation, Instant start);
  Instant RunBatch(std::span<const Operation> batch, Instant start);

  // Sets batch_items_ as `like` would be set, and empties it. Pages form a chain from `after`.
  void SetItems(const Operation& like, std::string_view after);

  // The key of the page before this one, if it is next to run. Empty at a prompt's start.
  std::string_view KeyBefore(const Operation& page) const {
    return page.page == model::Page::kLater ? last_page_.view() : "";
  }

  void RunEdit(const Operation& operation);

  Instant WaitUntil(Instant due, Instant now);

  // Counts and checks a get's result. Returns whether it was a miss that is to be filled.
  bool NeedsFill(const Operation& operation, const Status& status, std::string_view value);

  // A fresh value to write, valid until `slot` is used again.
  std::string_view MakeValue(const Operation& operation, size_t slot);

  std::unique_ptr<Target> target_;
  const Workload workload_;
  Random stamps_;
  Clock& clock_;
  Failures& failures_;
  Measurements measured_;
  std::atomic<uint64_t> completed_ = 0;

  model::UsablePrefix prefix_;
  RecordKey last_page_;

  std::string value_read_;
  std::vector<std::string> values_to_write_;
  std::vector<std::string_view> batch_keys_;
  std::vector<GetResult> batch_results_;
  std::vector<KeyValue> batch_items_;
  std::vector<Status> batch_statuses_;
};

}  // namespace leasekv::bench
