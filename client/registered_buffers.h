#pragma once

#include <map>
#include <span>

#include "common/result.h"

namespace leasekv::client {

inline Status BufferTooShort(size_t value_size, size_t buffer_size) {
  return Error(Code::kInvalidArgument, "the value has ", value_size, " bytes but the buffer only ",
               buffer_size, "; give a larger one");
}

// The buffers that a client's user has registered. They outlast any one connection.
class RegisteredBuffers {
 public:
  Status Add(std::span<char> buffer) {
    if (buffer.empty() || buffer.data() == nullptr) {
      return Error(Code::kInvalidArgument, "the buffer is empty; register one with memory in it");
    }
    const auto next = by_end_.upper_bound(buffer.data());
    if (next != by_end_.end() && next->second.data() < EndOf(buffer)) {
      return Error(
          Code::kInvalidArgument,
          "the buffer overlaps one that is registered already; use that, or unregister it first");
    }
    by_end_.emplace(EndOf(buffer), buffer);
    return {};
  }

  Status Remove(std::span<char> buffer) {
    const auto found = by_end_.find(EndOf(buffer));
    if (found == by_end_.end() || found->second.data() != buffer.data()) {
      return Error(
          Code::kInvalidArgument,
          "the buffer is not registered; pass the same address and size as to RegisterBuffer");
    }
    by_end_.erase(found);
    return {};
  }

  bool Covers(std::span<const char> bytes) const {
    const auto found = by_end_.lower_bound(EndOf(bytes));
    return found != by_end_.end() && found->second.data() <= bytes.data();
  }

  Status CheckCovers(std::span<const char> bytes) const {
    if (Covers(bytes)) return {};
    return Error(
        Code::kInvalidArgument,
        "the memory does not lie within one registered buffer; pass it to RegisterBuffer first");
  }

  const std::map<const char*, std::span<char>>& by_end() const { return by_end_; }

 private:
  static const char* EndOf(std::span<const char> bytes) { return bytes.data() + bytes.size(); }

  std::map<const char*, std::span<char>> by_end_;
};

}  // namespace leasekv::client
