#pragma once

#include <algorithm>
#include <cstdint>

namespace leasekv::server {

// Detects when nearly every new record is read again soon, as under a sliding window. Probation
// then filters nothing out, and the most-read records are those closest to their last use.
class RereadGauge {
 public:
  bool nearly_all() const { return nearly_all_; }

  // `records` is how many the cache holds.
  void OnProbationEnd(bool reread, uint64_t records) {
    reread_ += reread ? 1 : 0;
    if (++ended_ < std::max(kLeastWindow, records / 2)) return;
    const double share = static_cast<double>(reread_) / static_cast<double>(ended_);
    nearly_all_ = share > (nearly_all_ ? kOffShare : kOnShare);
    reread_ /= 2;
    ended_ /= 2;
  }

  // Call when a key returns that was evicted from probation, but that LRU would have kept.
  void OnLateReread() { ++reread_; }

 private:
  static constexpr uint64_t kLeastWindow = 64;
  static constexpr double kOnShare = 0.8;
  static constexpr double kOffShare = 0.6;

  uint64_t ended_ = 0;
  uint64_t reread_ = 0;
  bool nearly_all_ = false;
};

}  // namespace leasekv::server
