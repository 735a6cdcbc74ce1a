#pragma once

#include <string>

#include "bench/runner.h"

namespace leasekv::bench {

// What was asked for.
struct Plan {
  std::string target_name;
  std::string workload_name;
  Workload workload;
  RunOptions options;
  bool sizes_from_trace = false;
  double trace_speed = 0;  // Zero unless a trace's times are followed.
};

// A short table and a histogram, for people.
std::string FormatTable(const Plan& plan, const RunResult& result);

// One JSON object, for scripts. docs/bench.md lists its fields.
std::string FormatJson(const Plan& plan, const RunResult& result);

}  // namespace leasekv::bench
