#pragma once

#include <algorithm>
#include <span>

namespace leasekv::client {

// Some buffers that hold one value, in order. It does not own them, nor their list.
template <typename Char>
class BufferList {
 public:
  using Buffers = std::span<const std::span<Char>>;

  BufferList() = default;
  explicit BufferList(Buffers buffers) : buffers_(buffers) {}

  Buffers buffers() const { return buffers_; }
  bool empty() const { return buffers_.empty(); }
  size_t size() const {
    size_t total = 0;
    for (const std::span<Char> buffer : buffers_) total += buffer.size();
    return total;
  }

  // From that place in the value to the end of its buffer. It is empty past the last one.
  std::span<Char> From(size_t offset) const {
    for (const std::span<Char> buffer : buffers_) {
      if (offset < buffer.size()) return buffer.subspan(offset);
      offset -= buffer.size();
    }
    return {};
  }

  // Passes `visit` the memory of a range of the value, as far as the buffers go.
  template <typename Visit>
  void ForEachIn(size_t offset, size_t length, Visit visit) const {
    for (auto next = buffers_.begin(); next != buffers_.end() && length > 0; ++next) {
      const size_t skipped = std::min(offset, next->size());
      const size_t taken = std::min(length, next->size() - skipped);
      if (taken > 0) visit(next->subspan(skipped, taken));
      offset -= skipped;
      length -= taken;
    }
  }

 private:
  Buffers buffers_;
};

}  // namespace leasekv::client
