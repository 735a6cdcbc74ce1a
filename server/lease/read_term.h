#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "proto/messages.h"

namespace leasekv::server {

struct ReadLeaseOptions {
  static constexpr Duration kShortestTerm = 1ms;
  static constexpr Duration kLongestTerm = 1min;

  Duration max_term = 1s;              // Zero grants none.
  std::optional<Duration> fixed_term;  // If set, every request gets it, with no cost model.
  std::optional<size_t> max_leases;    // By default one for each 2 KiB of memory.
};

// What Gray and Cheriton's model needs to know of one key and one client.
struct Traffic {
  double reads_per_s;
  double writes_per_s;
  uint32_t sharers;    // Holders that a write would have to recall, this client included.
  double recall_cost;  // In client reads. The paper uses 1/2: one message against two.
};

// The term that the model gives, or zero if a lease would cost more than it saves.
Duration ModelTerm(const Traffic& traffic, Duration max_term);

// Estimates how often each of a partition's keys is rewritten, in constant memory.
class WriteRates {
 public:
  void OnRewrite(uint64_t key_hash, proto::ServerTime now);

  // For a key with no known rate, returns the average over all `records` in the partition.
  double PerSecond(uint64_t key_hash, uint64_t records, proto::ServerTime now);

 private:
  struct Slot {
    uint32_t tag = 0;
    float mean_gap_s = 0;  // Zero until the second write.
    proto::ServerTime last_write;
  };

  void RollWindow(proto::ServerTime now);

  std::vector<Slot> slots_;  // Empty until a lease is first asked for.
  // All rewrites since `window_start_`. Both are halved now and then, to forget the past.
  double rewrites_ = 0;
  proto::ServerTime window_start_;
};

// Estimates the client's read rate from the reads of one version that its request reports.
double ReadRate(const proto::LeaseRequest& request, double writes_per_s);

}  // namespace leasekv::server
