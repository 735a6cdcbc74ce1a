#pragma once

#include <algorithm>
#include <span>
#include <vector>

#include "common/result.h"

namespace leasekv::client {

inline Status BufferTooShort(size_t value_size, size_t buffer_size) {
  return Error(Code::kInvalidArgument, "the value has ", value_size, " bytes but the buffer only ",
               buffer_size, "; give a larger one");
}

// The buffers that a client's user has registered. They outlast any one connection.
class RegisteredBuffers {
 public:
  struct Buffer {
    // Memory that is registered again may have other pages, so it counts as another buffer.
    bool operator<(const Buffer& other) const {
      return std::pair(end(), version) < std::pair(other.end(), other.version);
    }
    const char* end() const { return bytes.data() + bytes.size(); }

    std::span<char> bytes;
    uint64_t version;
  };

  Status Add(std::span<char> bytes) {
    if (bytes.empty() || bytes.data() == nullptr)
      return Error(Code::kInvalidArgument, "the buffer is empty; register one with memory in it");
    const auto next = std::ranges::upper_bound(sorted_, bytes.data(), {}, &Buffer::end);
    if (next != sorted_.end() && next->bytes.data() < bytes.data() + bytes.size()) {
      return Error(
          Code::kInvalidArgument,
          "the buffer overlaps one that is registered already; use that, or unregister it first");
    }
    sorted_.insert(next, {bytes, ++version_});
    return {};
  }

  Status Remove(std::span<char> bytes) {
    const auto found = Find(bytes);
    if (found == sorted_.end() || found->bytes.size() != bytes.size()) {
      return Error(
          Code::kInvalidArgument,
          "the buffer is not registered; pass the same address and size as to RegisterBuffer");
    }
    sorted_.erase(found);
    ++version_;
    return {};
  }

  Status CheckCovers(std::span<const char> bytes) const {
    if (Find(bytes) != sorted_.end()) return {};
    return Error(
        Code::kInvalidArgument,
        "the memory does not lie within one registered buffer; pass it to RegisterBuffer first");
  }

  const std::vector<Buffer>& sorted() const { return sorted_; }
  uint64_t version() const { return version_; }  // It rises with each change.

 private:
  std::vector<Buffer>::const_iterator Find(std::span<const char> bytes) const {
    const auto found =
        std::ranges::lower_bound(sorted_, bytes.data() + bytes.size(), {}, &Buffer::end);
    return found != sorted_.end() && found->bytes.data() <= bytes.data() ? found : sorted_.end();
  }

  std::vector<Buffer> sorted_;
  uint64_t version_ = 0;
};

}  // namespace leasekv::client
