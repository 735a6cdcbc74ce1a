#pragma once

#include <ostream>

#include "common/clock.h"
#include "leasekv/client.h"

namespace leasekv::cli {

// Prints a row on the server's load every `interval`: `rows` of them, or with zero for ever.
Status Top(Client& client, Duration interval, uint64_t rows, std::ostream& out);

}  // namespace leasekv::cli
