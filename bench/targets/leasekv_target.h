#pragma once

#include <memory>
#include <string>

#include "bench/target.h"
#include "leasekv/options.h"

namespace leasekv::bench {

Result<std::unique_ptr<Target>> OpenLeasekv(const std::string& address, const Options& options);

// Moves values to and from registered memory of its own, with room for `depth` of them. The
// caller's values give only their size, and those that it gets are left empty.
Result<std::unique_ptr<Target>> OpenLeasekvInPlace(const std::string& address,
                                                   const Options& options, size_t value_bytes,
                                                   size_t depth);

}  // namespace leasekv::bench
