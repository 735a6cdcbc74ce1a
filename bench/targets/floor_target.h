#pragma once

#include <memory>

#include "bench/target.h"
#include "bench/workload.h"

namespace leasekv::bench {

// A baseline for the least work that any store must do. It is a hash table and records inside this
// process, in the same kind of memory as the server's. A get finds a record and copies it, and with
// `checksum` also verifies it. It holds only `workload`'s records, and serves one thread.
Result<std::unique_ptr<Target>> OpenFloor(const Workload& workload, bool checksum);

}  // namespace leasekv::bench
