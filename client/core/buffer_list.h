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
  explicit BufferList(Buffers buffers) : buffers_(buffers) {
    for (const std::span<Char> buffer : buffers) size_ += buffer.size();
  }

  Buffers buffers() const { return buffers_; }
  bool empty() const { return buffers_.empty(); }
  size_t size() const { return size_; }

  // From that place in the value to the end of its buffer. It is empty past the last one.
  std::span<Char> From(size_t offset) const {
    if (offset >= size_) return {};
    while (offset < cursor_offset_) cursor_offset_ -= buffers_[--cursor_].size();
    while (offset - cursor_offset_ >= buffers_[cursor_].size())
      cursor_offset_ += buffers_[cursor_++].size();
    return buffers_[cursor_].subspan(offset - cursor_offset_);
  }

  // Passes `visit` the memory of a range of the value, as far as the buffers go.
  template <typename Visit>
  void ForEachIn(size_t offset, size_t length, Visit visit) const {
    for (const size_t end = std::min(offset + length, size_); offset < end;) {
      const std::span<Char> rest = From(offset);
      const std::span<Char> part = rest.first(std::min(rest.size(), end - offset));
      visit(part);
      offset += part.size();
    }
  }

 private:
  Buffers buffers_;
  size_t size_ = 0;
  // The buffer that was used last, and where it starts. A transfer thus walks the list once.
  mutable size_t cursor_ = 0;
  mutable size_t cursor_offset_ = 0;
};

}  // namespace leasekv::client
