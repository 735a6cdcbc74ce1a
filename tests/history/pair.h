#pragma once

#include "tests/history/history.h"

namespace leasekv::history {

// For the keys `first` and `first + 1`, which are set and deleted only together, and with no TTL. A
// set gives the second key the first one's value plus one.
//
// Whether those writes are atomic: the two keys must be linearizable as one. So nobody sees one's
// new value and afterwards the other's old one. A miss counts as that of both, until something has
// happened that may remove one alone.
Verdict CheckPair(const std::vector<Event>& events, uint64_t first);

}  // namespace leasekv::history
