#pragma once

// leasekv-model's commands. Each prints its result on stdout.

#include <cstdint>
#include <string>
#include <vector>

#include "common/result.h"
#include "model/caches/cache.h"
#include "model/cli/traffic.h"

namespace leasekv::model {

Status Eval();

Status Papers(const std::string& plot_path);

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
  std::optional<double> hit_ratio;  // If set, the plan finds the memory for this hit ratio.
  uint64_t memory_bytes = 0;        // Otherwise it predicts the hit ratio for this memory.
  bool json = false;
};

Status Plan(const PlanOptions& options);

}  // namespace leasekv::model
