#pragma once

#include <cstdint>
#include <optional>
#include <ostream>
#include <string>

#include "bench/target.h"
#include "bench/trace_source.h"
#include "bench/worker.h"
#include "bench/workload.h"
#include "common/clock.h"

namespace leasekv::bench {

struct RunOptions {
  uint64_t seed = 1;

  // The untimed phases, in their order.
  bool load = true;
  bool preread = false;  // Every thread reads every record once.
  uint64_t warmup_operations = 0;

  TraceSource* trace = nullptr;  // In place of the workload's mix. The threads share it.

  // The targets share one client, so each reports the counters of all.
  bool shared_client = false;

  bool log_is_terminal = false;
};

struct RunResult {
  std::string transport;
  Measurements measured;  // Covers the timed phase.
  Counters counters;      // Covers the timed phase.
  uint64_t errors = 0;    // Covers every phase, so that no error goes unnoticed.
  bool stopped_early = false;
  std::optional<double> lease_term_s;
};

// Runs the workload with one target for each thread. Progress and errors go to `log`. It fails
// only if it cannot connect or start its threads; failed calls are counted in the result.
Result<RunResult> RunWorkload(const Workload& workload, const RunOptions& options,
                              const TargetOpener& open_target, Clock& clock, std::ostream& log);

}  // namespace leasekv::bench
