#pragma once

#include <span>

#include "tests/history/model.h"

namespace leasekv::history {

// Looks for an order of one key's steps, which are sorted by start. Returns null if there is one,
// or else the event by whose end every order has failed.
const Event* FindUnexplained(std::span<const Step> steps);

}  // namespace leasekv::history
