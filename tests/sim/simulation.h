#pragma once

#include <cstdint>
#include <string>

#include "tests/sim/tally.h"

namespace leasekv::sim {

struct Outcome {
  std::string failure;  // Empty if every check passed.
  uint64_t digest = 0;  // Of the whole history, times included.
  Tally tally;
};

// Runs a server and its clients through the faults that `seed` picks. The seed decides everything.
Outcome Simulate(uint64_t seed, bool trace = false);

}  // namespace leasekv::sim
