#pragma once

// Moves values between the server and the caller's own buffers. A value may span several.

#include "client/python/shared_client.h"

namespace leasekv::python {

using Parts = std::vector<HostBuffer>;

// These give one result for each key.
std::vector<GetIntoResult> GetInto(SharedClient& shared, std::span<const std::string_view> keys,
                                   std::span<const Parts> targets);
std::vector<Status> PutFrom(SharedClient& shared, std::span<const std::string_view> keys,
                            std::span<const Parts> sources, const WriteOptions& options);

}  // namespace leasekv::python
