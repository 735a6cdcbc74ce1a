#pragma once

#include <cstdint>

#include "proto/server_time.h"

namespace leasekv::server {

// Judges the leases that new records got only because memory was free. Their renewals are not asked
// for, but a sample's are. If the sample goes unread while the cache turns over, so do the rest.
class FreeLeases {
 public:
  // Returns whether this lease is in the sample.
  bool OnGrant(proto::ServerTime now) {
    if (evicted_bytes_ > 0) *this = {};
    last_grant_ = now;
    return ++granted_ % kOneIn == 0;
  }

  void OnSampleRenewed() { ++renewed_; }
  void OnEvict(uint64_t bytes) { evicted_bytes_ += bytes; }

  // Leases granted by then are not worth keeping.
  proto::ServerTime DoubtedUntil(uint64_t capacity_bytes) const {
    const bool in_use = renewed_ > granted_ / kOneIn / 4;
    const bool due = evicted_bytes_ / kTurnovers > capacity_bytes;
    return due && !in_use ? last_grant_ : proto::ServerTime::min();
  }

 private:
  static constexpr uint64_t kOneIn = 64;
  static constexpr uint64_t kTurnovers = 2;

  proto::ServerTime last_grant_;
  uint64_t granted_ = 0;
  uint64_t renewed_ = 0;
  uint64_t evicted_bytes_ = 0;  // Since the last grant.
};

}  // namespace leasekv::server
