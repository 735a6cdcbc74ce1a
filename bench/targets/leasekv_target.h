#pragma once

#include <memory>
#include <string>

#include "bench/target.h"
#include "leasekv/options.h"

namespace leasekv::bench {

Result<std::unique_ptr<Target>> OpenLeasekv(const std::string& address, const Options& options);

}  // namespace leasekv::bench
