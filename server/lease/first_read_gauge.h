#pragma once

#include <algorithm>

namespace leasekv::server {

// Tells whether a written record's first read should renew it. Under LRU it does, so in a queue,
// where each key is read once, the keys that are done with push out those that are still to be
// read. The misses show which kind of record was evicted too early.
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
