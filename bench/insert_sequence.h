#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>
#include <queue>
#include <vector>

namespace leasekv::bench {

// Numbers the records that a run inserts. Readers learn of one only once it and all before it
// are acknowledged, so no read asks for a record whose insert is still in flight. Thread-safe.
class InsertSequence {
 public:
  explicit InsertSequence(uint64_t records) : next_(records), readable_(records) {}

  uint64_t Claim() { return next_.fetch_add(1, std::memory_order_relaxed); }

  void Acknowledge(uint64_t record) {
    const std::lock_guard lock(mutex_);
    waiting_.push(record);
    uint64_t readable = readable_.load(std::memory_order_relaxed);
    for (; !waiting_.empty() && waiting_.top() == readable; ++readable) waiting_.pop();
    readable_.store(readable, std::memory_order_release);
  }

  // The records below this number may be read.
  uint64_t readable() const { return readable_.load(std::memory_order_acquire); }

 private:
  std::atomic<uint64_t> next_;
  std::atomic<uint64_t> readable_;
  std::mutex mutex_;
  std::priority_queue<uint64_t, std::vector<uint64_t>, std::greater<>> waiting_;
};

}  // namespace leasekv::bench
