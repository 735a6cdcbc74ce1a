#pragma once

#include <memory>

#include "bench/target.h"
#include "bench/workload.h"

namespace leasekv::bench {

// No store, but the least that one could do: a hash table and records in this process, in the same
// kind of memory as the server's. A get finds a record and copies it, and with `checksum` checks
// it. It holds `workload`'s records and no more, for one thread.
Result<std::unique_ptr<Target>> OpenFloor(const Workload& workload, bool checksum);

}  // namespace leasekv::bench
