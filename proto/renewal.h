#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <span>

#include "proto/index_format.h"

namespace leasekv::proto {

// The client's renewal rule: a record read after its hear-again time is renewed, in a batch.
class RenewalBatch {
 public:
  static constexpr size_t kCapacity = 128;
  static constexpr Duration kLongestDelay = 100ms;

  void OnRead(const RecordId& record, LeaseWord lease, ServerTime now) {
    if (now < lease.hear_again() || size_ == kCapacity) return;
    // A hot record is read many times before the server has changed its word.
    const uint64_t mark = record.version ^ lease.bits();
    uint64_t& seen = recent_[record.key_hash % recent_.size()];
    if (seen == mark) return;
    seen = mark;
    renewals_[size_++] = record;
    // A quarter of the quiet time is a small part of the term, whatever the term is.
    send_by_ = size_ == kCapacity
                   ? now
                   : std::min(send_by_, now + std::min(lease.quiet() / 4, kLongestDelay));
  }

  bool IsDue(ServerTime now) const { return now >= send_by_; }
  std::span<const RecordId> renewals() const { return {renewals_.data(), size_}; }

  void Clear() {
    size_ = 0;
    send_by_ = ServerTime::max();
  }

 private:
  std::array<RecordId, kCapacity> renewals_{};
  size_t size_ = 0;
  ServerTime send_by_ = ServerTime::max();
  std::array<uint64_t, 256> recent_{};
};

}  // namespace leasekv::proto
