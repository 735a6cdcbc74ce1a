#pragma once

#include <memory>
#include <string>

#include "bench/target.h"
#include "bench/workload.h"
#include "leasekv/options.h"

namespace leasekv::bench {

// Waits a moment for a server that is still starting.
Result<std::shared_ptr<Client>> OpenClient(const std::string& address, const Options& options);

// Several targets may share one client. If the workload is `in_place`, each target moves values to
// and from a registered buffer of its own: it ignores the caller's values and returns empty ones.
Result<std::unique_ptr<Target>> MakeLeasekvTarget(std::shared_ptr<Client> client,
                                                  const Workload& workload);

}  // namespace leasekv::bench
