#include "tests/sim/simulation.h"

#include <cstdlib>

#include "tests/sim/cluster.h"

namespace leasekv::sim {

Outcome Simulate(uint64_t seed, bool trace) {
  World world(seed, trace);
  if (trace) world.Trace(world.plan.ToString());
  Ledger ledger(world);
  Cluster cluster(world, ledger);
  world.scheduler.Spawn([&] { cluster.Run(); });
  if (!world.scheduler.Run(world.plan.calm_at + 10min)) {
    // Its stack cannot be unwound, so there is no going on.
    std::fputs(StrCat(kNotLive, "a thread never ended\n").c_str(), stderr);
    std::fflush(stdout);
    std::abort();
  }
  ledger.Check();
  return {world.failure, ledger.Digest(), world.tally};
}

}  // namespace leasekv::sim
