#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "proto/messages.h"

namespace leasekv::server::memcached {

using Figures = std::vector<std::pair<std::string_view, std::string>>;

// One group of statistics, under memcached's names. Gives nothing for an unknown group.
std::optional<Figures> FiguresOf(std::string_view group, const proto::Stats& stats);

}  // namespace leasekv::server::memcached
