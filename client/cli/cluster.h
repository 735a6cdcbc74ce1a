#pragma once

#include <ostream>
#include <string>

#include "common/clock.h"
#include "common/result.h"

// leasekv-cli cluster. These ask etcd alone, so they work while servers are down.

namespace leasekv::cli {

Status ShowCluster(const std::string& address, Duration timeout, bool json, std::ostream& out);

// Returns when the server has handed over every shard, or when no shard has moved for
// `stall_timeout`. It also fails if records were lost on the way.
Status Drain(const std::string& address, const std::string& server, Duration timeout,
             Duration stall_timeout);

}  // namespace leasekv::cli
