#pragma once

#include <ostream>

#include "common/clock.h"
#include "leasekv/client.h"

namespace leasekv::cli {

// Prints a row about the server's load every `interval`. It stops after `rows` rows, or never if
// that is 0.
Status Top(Client& client, Duration interval, uint64_t rows, std::ostream& out);

}  // namespace leasekv::cli
