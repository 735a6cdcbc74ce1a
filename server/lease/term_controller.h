#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <utility>

#include "proto/lease_word.h"
#include "server/lease/pace.h"

namespace leasekv::server {

// Keeps the lease term T at the root of F(λ,T) = k.
//
// The bytes granted or renewed within the last T are a sample of F(λ,T), for every T at once. With
// the leases in order of grant, the root is the age of the lease that k bytes of newer ones have
// passed. So the controller reads T off the queue. It has no gains to tune, cannot oscillate, and
// follows a change of rate within one term.
//
// It promises short and holds long. A promise cannot be taken back, so it is at most a second, half
// of T, and half of the time that new leases would take to fill k at their present pace. A burst
// after a calm thus finds little memory locked. The record is held for all of T unless traffic
// rises.
class TermController {
 public:
  static constexpr Duration kFirstTerm = 10min;
  static constexpr Duration kShortestTerm = 4 * proto::LeaseWord::kTick;
  static constexpr Duration kLongestTerm = 24h;
  static constexpr Duration kLongestPromise = 1s;

  // A `fixed_term` is promised whole, and `target_bytes` (k) then plays no part.
  TermController(uint64_t target_bytes, std::optional<Duration> fixed_term)
      : target_bytes_(target_bytes),
        fixed_(fixed_term.has_value()),
        term_(fixed_term.value_or(kFirstTerm)) {}

  uint64_t target_bytes() const { return target_bytes_; }
  void SetTarget(uint64_t bytes) { target_bytes_ = bytes; }

  Duration term() const { return term_; }
  bool fixed() const { return fixed_; }

  Duration PromiseAt(proto::ServerTime now) const {
    if (fixed_) return term_;
    return std::min({term_ / 2, new_leases_.TimeToFill(now) / 2, kLongestPromise});
  }

  // A record that had no lease gets one.
  void OnNewLease(uint64_t bytes, proto::ServerTime now) {
    new_leases_.Add(bytes, target_bytes_, now);
  }

  // Whether the oldest lease, of this age, is over. `denied_bytes` would be leased but for the cap.
  bool Steer(Duration oldest_age, uint64_t leased_bytes, uint64_t denied_bytes,
             proto::ServerTime now) {
    if (fixed_) return oldest_age >= term_;
    if (leased_bytes <= target_bytes_) {
      // No lease has had to end for this long, so a term this long fits.
      term_ = std::clamp(now - last_over_target_, term_, kLongestTerm);
      return false;
    }
    // Demand is well above k only while promises hold the queue up; then T is less than the age.
    const double share =
        static_cast<double>(target_bytes_) / static_cast<double>(leased_bytes + denied_bytes);
    term_ = std::clamp(std::chrono::duration_cast<Duration>(oldest_age * share), kShortestTerm,
                       kLongestTerm);
    last_over_target_ = now;
    return true;
  }

 private:
  uint64_t target_bytes_;
  bool fixed_;
  Duration term_;
  proto::ServerTime last_over_target_;
  Pace new_leases_;
};

}  // namespace leasekv::server
