#pragma once

#include <algorithm>
#include <list>
#include <string>

#include "server/engine/operation.h"

namespace leasekv::server {

// One connection's small writes that wait for recalls, kept aside so that its requests for other
// keys go on. Past the limits a write keeps its place in the channel, and holds up that connection.
class ParkedWrites {
 public:
  struct Write {
    proto::Request request;
    std::string key_and_value;
    bool follows;  // An earlier write of its key is parked too.
    Operation operation;
  };

  bool empty() const { return writes_.empty(); }

  // Whether `operation` must wait for one of these, to keep a connection's order on each key.
  bool MustPrecede(const Operation& operation) const {
    return std::any_of(writes_.begin(), writes_.end(), [&](const Write& write) {
      return operation.op == proto::Op::kFlush || write.operation.key == operation.key;
    });
  }

  // Takes over an operation that waits for a recall or for one of these, if it may be parked.
  bool TryPark(const proto::Request& request, Operation& waiting) {
    const size_t size = waiting.key.size() + waiting.value.size();
    const bool writes =
        proto::HasKey(waiting.op) && proto::IsWrite(waiting.op) && !proto::Fetches(waiting.op);
    if (!writes || waiting.upload || !(waiting.claim || MustPrecede(waiting)) ||
        writes_.size() == kMaxWrites || bytes_ + size > kMaxBytes) {
      return false;
    }
    Write& write = writes_.emplace_back(Write{request, StrCat(waiting.key, waiting.value),
                                              MustPrecede(waiting), std::move(waiting)});
    const std::string_view copy = write.key_and_value;
    write.operation.key = copy.substr(0, request.key_size);
    write.operation.value = copy.substr(request.key_size);
    bytes_ += size;
    return true;
  }

  // Removes the first write for which `finish` returns true, and says whether there was one.
  template <typename Finish>
  bool FinishOne(Finish finish) {
    const auto done = std::find_if(writes_.begin(), writes_.end(),
                                   [&](Write& write) { return !write.follows && finish(write); });
    if (done == writes_.end()) return false;
    const auto next = std::find_if(std::next(done), writes_.end(), [&](const Write& write) {
      return write.operation.key == done->operation.key;
    });
    if (next != writes_.end()) next->follows = false;
    bytes_ -= done->key_and_value.size();
    writes_.erase(done);
    return true;
  }

 private:
  static constexpr size_t kMaxWrites = 64;
  static constexpr size_t kMaxBytes = 2 * kMaxFrameBytes;

  std::list<Write> writes_;
  size_t bytes_ = 0;
};

}  // namespace leasekv::server
