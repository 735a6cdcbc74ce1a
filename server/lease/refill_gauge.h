#pragma once

#include <algorithm>
#include <cstdint>

namespace leasekv::server {

// Detects whether readers write back the evicted keys that they miss. Some applications look a key
// up before they first write it, and never write it again. Their writes look like fills, but an
// early eviction loses the data for good.
class RefillGauge {
 public:
  // Whether over 3% of the misses on evicted keys have lately gone without a fill.
  bool misses_are_final() const { return debt_ > limit_; }

  // `records` is how many the cache holds. The limit allows for fills that are still on their way.
  void OnMiss(uint64_t records) {
    limit_ = kPerMiss * std::max(kLeastMisses, records / 32);
    debt_ = std::min(debt_ + kPerMiss, 2 * limit_);
  }

  void OnRefill() { debt_ -= std::min(debt_, kPerRefill); }

 private:
  static constexpr uint64_t kLeastMisses = 64;
  static constexpr uint64_t kPerMiss = 32;
  static constexpr uint64_t kPerRefill = 33;

  uint64_t debt_ = 0;
  uint64_t limit_ = 0;
};

}  // namespace leasekv::server
