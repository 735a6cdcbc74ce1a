#pragma once

#include <iosfwd>

#include "common/clock.h"
#include "leasekv/client.h"

namespace leasekv::cli {

// Restarts the client's servers in place, one at a time, and waits up to `patience` for each. It
// stops at one that does not come back with its records.
Status Restart(Client& client, Duration patience, std::ostream& out);

}  // namespace leasekv::cli
