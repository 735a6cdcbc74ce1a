#pragma once

#include <cstdint>
#include <string_view>

#include "common/long_hash.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

namespace leasekv {

inline uint64_t Hash(std::string_view bytes, uint64_t seed) {
  constexpr size_t kLongestInline = 240;  // Up to here XXH3 uses no vectors.
  if (bytes.size() > kLongestInline) return HashLong(bytes, seed);
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

// Maps a hash evenly onto [0, count) by its high bits, with no division.
inline uint64_t Spread(uint64_t hash, uint64_t count) {
  return static_cast<uint64_t>((static_cast<__uint128_t>(hash) * count) >> 64);
}

}  // namespace leasekv
