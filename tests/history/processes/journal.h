#pragma once

#include <atomic>
#include <vector>

#include "common/clock.h"
#include "tests/history/history.h"

namespace leasekv::history {

// The events of several processes. It lives in zeroed memory that they share, and stays sound
// wherever one of them is killed.
class Journal {
 public:
  using Ticket = size_t;

  // The start is now, and the outcome unknown until Finish.
  Ticket Begin(const Event& event);
  // `value_read` matters only for a get.
  void Finish(Ticket ticket, Code code, uint64_t value_read = 0);

  // One that no other call returns, and never zero.
  uint64_t NewValue() { return ++last_value_; }

  // What has been recorded so far. An unfinished event has an unknown outcome and no end.
  std::vector<Event> Events() const;

 private:
  static constexpr size_t kCapacity = size_t{1} << 22;

  enum class Stage { kEmpty, kBegun, kFinished };

  struct Entry {
    std::atomic<Stage> stage;
    Event begun;
    Code code;
    uint64_t value_read;
    Duration end;
  };

  std::atomic<uint64_t> last_value_;
  std::atomic<size_t> size_;
  Entry entries_[kCapacity];
};

}  // namespace leasekv::history
