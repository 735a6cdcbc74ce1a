#pragma once

#include <iosfwd>

#include "leasekv/client.h"

// Moves records from any servers to any others. Both calls say on `report` what they have done.

namespace leasekv::cli {

// It is no snapshot. It has each key that is there throughout, with a value that it had meanwhile.
Status Export(Client& client, std::ostream& out, std::ostream& report);

Status Import(Client& client, std::istream& in, std::ostream& report);

}  // namespace leasekv::cli
