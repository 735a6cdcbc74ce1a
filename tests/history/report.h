#pragma once

#include <span>
#include <string>

#include "tests/history/history.h"

namespace leasekv::history {

// One line for each event near `culprit`, among `events`, which are sorted by start.
std::string DescribeAround(const Event& culprit, std::span<const Event* const> events);

}  // namespace leasekv::history
