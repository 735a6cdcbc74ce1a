#pragma once

#include <algorithm>
#include <list>

#include "server/engine/execution.h"

namespace leasekv::server {

// One connection's small requests that wait for a recall or for the disk, kept aside so that its
// requests for other keys go on. Past the limits a request keeps its place in the channel, and
// holds up that connection.
class ParkedRequests {
 public:
  bool empty() const { return parked_.empty(); }
  bool has_queued_write() const {
    return std::ranges::any_of(parked_,
                               [](const Parked& parked) { return parked.execution.is_queued(); });
  }

  // Whether `execution` must wait for one of these, to keep a connection's order on each key.
  bool MustPrecede(const Execution& execution) const {
    return !parked_.empty() && !execution.is_queued() &&
           AnyPrecedes(execution.command(), parked_.end());
  }

  // Takes over a waiting request, if it may be parked.
  bool TryPark(uint16_t id, Execution& waiting) {
    const proto::Command& command = waiting.command();
    const size_t size = command.key.size() + (waiting.is_queued() ? 0 : command.value.size());
    const bool may_pin = waiting.upload() != nullptr ||
                         (command.touches() && command.returns_value()) ||
                         command.op == proto::Op::kTransaction;
    if (!command.Is(proto::kOnKey) || may_pin || parked_.size() == kMaxRequests ||
        bytes_ + size > kMaxBytes)
      return false;
    const bool follows = MustPrecede(waiting);
    if (!follows && !waiting.waits_for_recall_or_disk()) return false;
    waiting.Detach();
    parked_.push_back({id, size, follows, std::move(waiting)});
    bytes_ += size;
    return true;
  }

  // Removes the first request for which `finish(id, execution)` is true, and says whether there was
  // one.
  template <typename Finish>
  bool FinishOne(Finish finish) {
    const auto done = std::ranges::find_if(parked_, [&](Parked& parked) {
      return !parked.follows && finish(parked.id, parked.execution);
    });
    if (done == parked_.end()) return false;
    const auto next = std::find_if(std::next(done), parked_.end(), [&](const Parked& parked) {
      return parked.follows && parked.execution.command().key == done->execution.command().key;
    });
    bytes_ -= done->size;
    parked_.erase(done);
    if (next != parked_.end()) next->follows = AnyPrecedes(next->execution.command(), next);
    return true;
  }

 private:
  static constexpr size_t kMaxRequests = 128;
  static constexpr size_t kMaxBytes = 2 * kMaxFrameBytes;

  struct Parked {
    uint16_t id;
    size_t size;
    bool follows;  // It waits for an earlier one on its key.
    Execution execution;
  };

  // The disk keeps the order of a plain set and the writes that it already has.
  bool AnyPrecedes(const proto::Command& command, std::list<Parked>::const_iterator end) const {
    return std::any_of(parked_.begin(), end, [&](const Parked& earlier) {
      if (command.is_plain_set() && earlier.execution.is_queued()) return false;
      if (command.op == proto::Op::kTransaction) return true;
      return command.Is(proto::kOnKey) ? earlier.execution.command().key == command.key
                                       : command.Is(proto::kAdmin);
    });
  }

  std::list<Parked> parked_;
  size_t bytes_ = 0;
};

}  // namespace leasekv::server
