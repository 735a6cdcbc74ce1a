#pragma once

#include <cstddef>
#include <cstdint>

#include "common/clock.h"
#include "common/units.h"

namespace leasekv::proto {

// It changes only with the layout of headers, records or buckets. A new op or field needs no new
// one.
inline constexpr uint16_t kProtocolVersion = 2;

inline constexpr uint16_t kDefaultPort = 7411;
inline constexpr size_t kMaxKeyBytes = 1024;
inline constexpr size_t kMaxValueBytes = kGiB;
inline constexpr size_t kMaxTokenBytes = 1024;
inline constexpr Duration kMaxTtl = 3653 * 24h;
inline constexpr Duration kMaxLeaseFor = 60s;
inline constexpr Duration kMaxLoadLimit = 10min;

inline bool IsValidKeySize(size_t size) { return size >= 1 && size <= kMaxKeyBytes; }

inline Status CheckKeySize(size_t size) {
  if (IsValidKeySize(size)) return {};
  return Error(Code::kInvalidArgument, "the key has ", size, " bytes; use a key of 1 to ",
               kMaxKeyBytes, " bytes, such as a hash of a longer name");
}

inline Status CheckToken(std::string_view token) {
  if (token.size() <= kMaxTokenBytes) return {};
  return Error(Code::kInvalidArgument, "the token has ", token.size(), " bytes; use at most ",
               kMaxTokenBytes);
}

inline Status CheckTtl(Duration ttl) {
  if (ttl >= 0ns && ttl <= kMaxTtl) return {};
  return Error(Code::kInvalidArgument, "the TTL must be from 0 (none) to 10 years");
}

inline Status CheckLoadLimit(Duration limit) {
  if (limit > 0ns && limit <= kMaxLoadLimit) return {};
  return Error(Code::kInvalidArgument, "load_limit must be above 0, and at most ",
               kMaxLoadLimit / 1s, " seconds");
}

inline Status CheckLeaseFor(Duration term) {
  if (term >= 0ns && term <= kMaxLeaseFor) return {};
  return Error(Code::kInvalidArgument, "lease_for must be from 0 (none) to ", kMaxLeaseFor / 1s,
               " seconds; ask again to keep a key for longer");
}

}  // namespace leasekv::proto
