#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>

#include "proto/index_format.h"

namespace leasekv::proto {

// The client's renewal rule: a record that is read after its quiet time is queued for renewal.
// Misses go in the same batch, because the server uses them to recognise which writes are fills.
class RenewalBatch {
 public:
  static constexpr size_t kCapacity = 128;
  static constexpr Duration kLongestDelay = 100ms;
  static constexpr uint64_t kMissed = 0;  // Stands in the version field to mark a miss.

  void OnRead(const RecordId& record, LeaseWord lease, ServerTime now) {
    if (now < lease.hear_again()) return;
    // The quiet time scales with the term, so this delay is always a small part of the term.
    const Duration delay = lease.unread() ? kLongestDelay : lease.quiet() / 4;
    if (Add(record, record.version ^ lease.bits(), now, delay)) ++renewal_count_;
  }

  void OnMiss(uint64_t key_hash, ServerTime now) {
    Add({key_hash, kMissed}, key_hash + batches_sent_, now, kLongestDelay);
  }

  bool IsDue(ServerTime now) const { return now >= send_by_; }
  std::span<const RecordId> renewals() const { return {renewals_.data(), size_}; }
  size_t renewal_count() const { return renewal_count_; }  // Without the misses.

  void Clear() {
    size_ = renewal_count_ = 0;
    ++batches_sent_;
    send_by_ = ServerTime::max();
  }

 private:
  // A hot key is read many times before its renewal reaches the server. A read with the same `mark`
  // as the last one in its slot is such a repeat, and is skipped.
  bool Add(const RecordId& record, uint64_t mark, ServerTime now, Duration delay) {
    uint64_t& seen = recent_[record.key_hash % recent_.size()];
    if (seen == mark || size_ == kCapacity) return false;
    seen = mark;
    renewals_[size_++] = record;
    send_by_ = size_ == kCapacity ? now : std::min(send_by_, now + std::min(delay, kLongestDelay));
    return true;
  }

  std::array<RecordId, kCapacity> renewals_{};
  size_t size_ = 0;
  size_t renewal_count_ = 0;
  uint64_t batches_sent_ = 0;
  ServerTime send_by_ = ServerTime::max();
  std::array<uint64_t, 256> recent_{};
};

}  // namespace leasekv::proto
