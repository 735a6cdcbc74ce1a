#pragma once

#include <cstdint>
#include <vector>

namespace leasekv::server {

// The keys that readers have recently missed. A write of such a key is a fill. A key is forgotten
// when another takes its slot, and its fill then counts as an ordinary write.
class RecentMisses {
 public:
  void Add(uint64_t key_hash) { slots_[key_hash % kSlots] = FingerprintOf(key_hash); }

  // Returns whether the key was there.
  bool Take(uint64_t key_hash) {
    uint32_t& slot = slots_[key_hash % kSlots];
    if (slot != FingerprintOf(key_hash)) return false;
    slot = 0;
    return true;
  }

 private:
  // Enough for 100,000 misses a second whose values take 20 ms to load.
  static constexpr uint64_t kSlots = 16'384;

  static uint32_t FingerprintOf(uint64_t key_hash) { return (key_hash / kSlots) | 1; }

  std::vector<uint32_t> slots_ = std::vector<uint32_t>(kSlots);
};

}  // namespace leasekv::server
