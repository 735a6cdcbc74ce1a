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
  bool json = false;
  std::string timeline_path;
  uint64_t timeline_step = 1;
  std::string plot_path;
};

Status Simulate(const SimulateOptions& options);

}  // namespace leasekv::model
