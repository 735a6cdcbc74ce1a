#pragma once

#include "server/engine/image.h"

namespace leasekv::server::redis {

// The memory in which all connections hold their long commands, transactions and replies.
struct SharedHeap {
  ByteBudget budget{kHeapTransferBytes};
  // Once that is used up, one connection at a time may go on, or all would wait for each other.
  std::atomic<bool> is_overdrawn = false;
};

// One connection's part of it.
class HeapShare {
 public:
  explicit HeapShare(SharedHeap& heap) : heap_(heap) {}
  HeapShare(const HeapShare&) = delete;
  HeapShare& operator=(const HeapShare&) = delete;
  ~HeapShare() { Hold(0, /*is_busy=*/false); }

  // Says what it holds now. While a command is busy, it keeps its right to grow.
  void Hold(size_t bytes, bool is_busy) {
    share_.reset();
    if (bytes > kFreeBytes) {
      share_ = heap_.budget.Take(bytes);
    } else if (!is_busy && std::exchange(overdraws_, false)) {
      heap_.is_overdrawn = false;
    }
  }

  bool is_large() const { return share_ != nullptr; }
  bool MayGrow() {
    return overdraws_ || !heap_.budget.used_up() ||
           (overdraws_ = !heap_.is_overdrawn.exchange(true));
  }
  // That it may take without asking MayGrow. Zero is no limit.
  uint64_t LongestReplyNow() const { return heap_.budget.used_up() ? kFreeBytes : 0; }

 private:
  static constexpr size_t kFreeBytes = 64 * kKiB;

  SharedHeap& heap_;
  ByteBudget::Share share_;
  bool overdraws_ = false;
};

}  // namespace leasekv::server::redis
