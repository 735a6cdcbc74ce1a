#pragma once

#include "client/core/directory.h"
#include "common/result.h"

namespace leasekv::client {

// Follows the map of the cluster at "etcd://HOST:PORT/NAME". A process's clients of one cluster
// share a directory, and so one watch.
Result<std::shared_ptr<Directory>> OpenDirectory(const std::string& address, Deadline& deadline);

}  // namespace leasekv::client
