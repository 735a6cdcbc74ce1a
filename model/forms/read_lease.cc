#include "model/forms/read_lease.h"

#include <algorithm>

namespace leasekv::model {

ReadLeaseCosts ReadLease(const ReadLeaseSystem& system) {
  const double reads = system.read_rate;
  const double writes = system.write_rate;
  const double round_trip = 2 * (system.propagation + 2 * system.processing);

  ReadLeaseCosts costs;
  costs.effective_term = std::max(0.0, system.term - round_trip - system.clock_uncertainty);
  const double reads_per_lease = 1 + reads * costs.effective_term;
  costs.load = system.clients * (2 * reads / reads_per_lease + (system.sharers + 1) * writes);
  costs.load_without = system.clients * (2 * reads + writes);

  const double consents = system.sharers * writes;
  if (2 * reads > consents) costs.break_even_term = consents / (reads * (2 * reads - consents));

  costs.read_delay = round_trip / reads_per_lease;
  if (system.sharers > 0) {
    // One multicast goes out, and the server takes in the answers one after another.
    const double consent = round_trip + (system.sharers - 1) * system.processing;
    costs.write_delay = std::min(system.term, consent);
  }
  costs.mean_delay = (reads * costs.read_delay + writes * costs.write_delay) / (reads + writes);
  return costs;
}

}  // namespace leasekv::model
