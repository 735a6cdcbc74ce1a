#pragma once

#include <memory>
#include <string>

#include "bench/target.h"
#include "common/clock.h"

namespace leasekv::bench {

// Speaks memcached's text protocol. A batch is one multi-get, or pipelined sets.
Result<std::unique_ptr<Target>> OpenMemcached(const std::string& address, Duration timeout);

}  // namespace leasekv::bench
