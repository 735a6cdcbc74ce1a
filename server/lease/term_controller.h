#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <utility>

#include "proto/lease_word.h"
#include "server/lease/pace.h"

namespace leasekv::server {

// Keeps the lease term T at the root of F(λ,T) = k, where F is the expected number of leased bytes
// at request rates λ, and k is the target.
//
// The bytes granted or renewed within the last T are a sample of F(λ,T), for every T at once. With
// the leases queued in order of grant, the root is the age of the lease that has k bytes of newer
// leases behind it. So the controller reads T off the queue. It has no gains to tune, cannot
// oscillate, and follows a change of rate within one term.
//
// The server keeps a record for all of T unless traffic rises, but promises clients less, because a
// promise cannot be taken back. A promise is at most a second, half of T, and half of the time that
// new leases would take to fill k at their present rate. So a sudden burst finds little memory
// locked.
class TermController {
 public:
  static constexpr Duration kFirstTerm = 10min;
  static constexpr Duration kShortestTerm = 4 * proto::LeaseWord::kTick;
  static constexpr Duration kLongestTerm = 24h;
  static constexpr Duration kLongestPromise = 1s;

  // A `fixed_term` is promised in full, and `target_bytes` (k) is then ignored.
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

  // Call when a record that had no lease gets one.
  void OnNewLease(uint64_t bytes, proto::ServerTime now) {
    new_leases_.Add(bytes, target_bytes_, now);
  }

  // Updates T, and returns whether the oldest lease should end. `denied_bytes` counts the records
  // that were refused a lease only because of the cap.
  bool UpdateTerm(Duration oldest_age, uint64_t leased_bytes, uint64_t denied_bytes,
                  proto::ServerTime now) {
    if (fixed_) return oldest_age >= term_;
    if (leased_bytes <= target_bytes_) {
      // No lease has had to end for this long, so a term this long fits.
      term_ = std::clamp(now - last_over_target_, term_, kLongestTerm);
      return false;
    }
    // Demand far exceeds k only while promises keep old leases from ending. Then T < their age.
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
