#pragma once

#include "client/core/context.h"

namespace leasekv::client {

// Gives this process's local cache, or null.
using CacheSource = std::function<std::shared_ptr<LocalCache>()>;

// Checks a user's address and options, and says how to reach the servers. It does not connect.
// `cache` takes the place of the one in `options`.
Result<Environment> NetworkEnvironment(std::string_view address, const Options& options,
                                       CacheSource cache = nullptr);

}  // namespace leasekv::client
