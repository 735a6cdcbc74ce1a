#pragma once

#include <memory>
#include <string>

#include "bench/target.h"
#include "common/clock.h"

namespace leasekv::bench {

// Speaks to Redis through hiredis. A batch is one MGET or MSET. The process must ignore SIGPIPE.
Result<std::unique_ptr<Target>> OpenRedis(const std::string& address, Duration timeout);

}  // namespace leasekv::bench
