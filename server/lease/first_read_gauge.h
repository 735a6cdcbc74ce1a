#pragma once

#include <algorithm>

namespace leasekv::server {

// Decides whether a written record's first read should renew its lease, as it would under LRU. In a
// queue, where each key is read once, that would let consumed keys push out those still to be read.
// So first reads stop renewing while most misses are on records that were evicted unread.
class FirstReadGauge {
 public:
  bool renews() const { return balance_ < kLimit / 2; }

  // A reader has missed a written record that was evicted, before its first read or after it.
  void OnMiss(bool was_unread) {
    balance_ = std::clamp(balance_ + (was_unread ? 1 : -2), 0, kLimit);
  }

 private:
  static constexpr int kLimit = 64;

  int balance_ = 0;
};

}  // namespace leasekv::server
