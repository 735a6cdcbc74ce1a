#pragma once

#include <vector>

#include "common/clock.h"
#include "common/transport/endpoint.h"

namespace leasekv {

// Each running look-up takes a thread and one or two sockets, so their number is limited.
inline constexpr size_t kMaxLookUps = 64;

// Endpoint::Resolve, but it returns by the deadline. The system's resolver cannot be interrupted,
// so a name is looked up on another thread, and callers that want the same name share the look-up.
Result<std::vector<Endpoint>> ResolveWithin(const HostPort& name, Deadline& deadline);

}  // namespace leasekv
