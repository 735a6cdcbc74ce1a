#pragma once

#include <cstdint>

namespace leasekv::server {

// Marks a version that a client has chosen, with memcached's E flag. The server's own versions
// never have this bit, so each of them still names one value. A client may choose one version for
// several values, so no read lease is granted on it.
inline constexpr uint64_t kChosenVersionBit = uint64_t{1} << 63;

// The number that the memcached port shows for a version, and compares.
inline uint64_t CasOf(uint64_t version) { return version & ~kChosenVersionBit; }

inline bool IsChosen(uint64_t version) { return (version & kChosenVersionBit) != 0; }

}  // namespace leasekv::server
