#pragma once

// Opens the stores that leasekv-bench can measure.

#include <memory>
#include <string>

#include "bench/target.h"
#include "bench/workload.h"

namespace leasekv::bench {

// Waits a moment for a server that is still starting.
Result<std::shared_ptr<Client>> OpenClient(const std::string& address, const Options& options);

// Several targets may share one client. If the workload is `in_place`, each target moves values to
// and from a registered buffer of its own: it ignores the caller's values and returns empty ones.
Result<std::unique_ptr<Target>> MakeLeasekvTarget(std::shared_ptr<Client> client,
                                                  const Workload& workload);

// Speaks memcached's text protocol. A batch is one multi-get, or pipelined sets.
Result<std::unique_ptr<Target>> OpenMemcached(const std::string& address, Duration timeout);

// Speaks to Redis, with hiredis's parser for the replies. A batch is one MGET or MSET.
Result<std::unique_ptr<Target>> OpenRedis(const std::string& address, Duration timeout);

// A baseline for the least work that any store must do. It is a hash table and records inside this
// process, in the same kind of memory as the server's. A get finds a record and copies it, and with
// `checksum` also verifies it. It holds only `workload`'s records, and serves one thread.
Result<std::unique_ptr<Target>> OpenFloor(const Workload& workload, bool checksum);

}  // namespace leasekv::bench
