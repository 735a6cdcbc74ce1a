#pragma once

#include <string_view>

namespace leasekv::server::redis {

// Redis's patterns, with *, ?, [set], [^set] and a backslash before any of those. The time is at
// most the product of the two lengths.
bool MatchesGlob(std::string_view pattern, std::string_view text);

// What every text that matches starts with.
inline std::string_view LiteralStartOf(std::string_view pattern) {
  return pattern.substr(0, pattern.find_first_of("*?[\\"));
}

}  // namespace leasekv::server::redis
