#pragma once

// leasekv-model's commands that work on traffic. Each prints its result on stdout.

#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/result.h"
#include "model/caches/cache.h"
#include "model/trace/trace.h"

namespace leasekv::model {

// The requests that a command works on: a trace, or else generated Zipf traffic.
struct Traffic {
  std::string path;
  TraceOptions trace;  // Its value_size is set only if the user gave one.
  ZipfOptions zipf;

  // Whether Play can be called twice. It cannot for a pipe.
  bool Repeatable() const;

  // Passes every batch to `serve`, and returns the trace's description. A long run shows its
  // progress on stderr. If `sized` is false, every size is 1 and the trace does not need sizes.
  Result<std::string> Play(bool sized,
                           const std::function<void(std::span<const Request>)>& serve) const;
};

struct SimulateOptions {
  Traffic traffic;
  std::vector<std::string> policies;
  std::vector<Capacity> capacities;
  uint64_t seed = 1;
  double rate = kDefaultRate;
  bool json = false;
  std::string timeline_path;
  uint64_t timeline_step = 1;
  std::string plot_path;
};

Status Simulate(const SimulateOptions& options);

inline constexpr uint32_t kDefaultValueBytes = 1000;  // As in YCSB.

struct PlanOptions {
  Traffic traffic;
  bool ycsb = false;  // In place of plain Zipf traffic.
  uint64_t key_bytes = 0;
  double rate = kDefaultRate;
  std::string policy;
  // The plan finds the first of these that is not set.
  std::optional<uint64_t> memory_bytes;
  std::optional<double> hit_ratio;
  std::optional<uint64_t> disk_bytes;
  bool json = false;
};

Status Plan(const PlanOptions& options);

}  // namespace leasekv::model
