#pragma once

#include <algorithm>
#include <list>
#include <string>

#include "server/engine/operation.h"

namespace leasekv::server {

// One connection's small requests that wait for a recall or for the disk, kept aside so that its
// requests for other keys go on. Past the limits a request keeps its place in the channel, and
// holds up that connection.
class ParkedRequests {
 public:
  struct Parked {
    proto::Request request;
    std::string key_and_value;
    std::string small_value;
    bool follows;  // It waits for an earlier one on its key.
    Operation operation;
  };

  bool empty() const { return parked_.empty(); }

  // Whether `operation` must wait for one of these, to keep a connection's order on each key.
  bool MustPrecede(const Operation& operation) const {
    return AnyPrecedes(operation, parked_.end());
  }

  // Takes over a waiting operation, if it may be parked.
  bool TryPark(const proto::Request& request, Operation& waiting) {
    const size_t size = waiting.key.size() + waiting.value.size();
    const bool may_pin = waiting.upload || waiting.op == proto::Op::kGetAndTouch;
    if (!proto::HasKey(waiting.op) || may_pin || parked_.size() == kMaxRequests ||
        bytes_ + size > kMaxBytes) {
      return false;
    }
    const bool follows = !waiting.owns_job && MustPrecede(waiting);
    if (!follows && !waiting.claim && !waiting.job) return false;
    Parked& parked = parked_.emplace_back(
        Parked{request, StrCat(waiting.key, waiting.value),
               proto::Counts(waiting.op) && waiting.owns_job ? *waiting.small_value : "", follows,
               std::move(waiting)});
    const std::string_view copy = parked.key_and_value;
    parked.operation.key = copy.substr(0, request.key_size);
    parked.operation.value = copy.substr(request.key_size);
    parked.operation.small_value = &parked.small_value;
    bytes_ += size;
    return true;
  }

  // Removes the first request for which `finish` returns true, and says whether there was one.
  template <typename Finish>
  bool FinishOne(Finish finish) {
    const auto done = std::find_if(parked_.begin(), parked_.end(), [&](Parked& parked) {
      return !parked.follows && finish(parked);
    });
    if (done == parked_.end()) return false;
    const auto next = std::find_if(std::next(done), parked_.end(), [&](const Parked& parked) {
      return parked.follows && parked.operation.key == done->operation.key;
    });
    bytes_ -= done->key_and_value.size();
    parked_.erase(done);
    if (next != parked_.end()) next->follows = AnyPrecedes(next->operation, next);
    return true;
  }

 private:
  static constexpr size_t kMaxRequests = 128;
  static constexpr size_t kMaxBytes = 2 * kMaxFrameBytes;

  // The disk keeps the order of a plain set and the writes that it already has.
  bool AnyPrecedes(const Operation& operation, std::list<Parked>::const_iterator end) const {
    return std::any_of(parked_.begin(), end, [&](const Parked& earlier) {
      if (operation.op == proto::Op::kSet && earlier.operation.owns_job) return false;
      return !proto::HasKey(operation.op) ? proto::NeedsAdmin(operation.op)
                                          : earlier.operation.key == operation.key;
    });
  }

  std::list<Parked> parked_;
  size_t bytes_ = 0;
};

}  // namespace leasekv::server
