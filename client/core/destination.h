#pragma once

#include <new>
#include <span>
#include <string>
#include <utility>

#include "client/core/buffer_list.h"
#include "common/bytes.h"

namespace leasekv::client {

// Where a call puts its value: a string, which grows, or a caller's buffers, which do not. By
// default the value is dropped.
class Destination {
 public:
  Destination() = default;
  Destination(std::string* string) : string_(string) {}
  explicit Destination(std::span<char> buffer) : buffer_(buffer), is_buffer_(true) {}
  explicit Destination(BufferList<char> list)
      : buffer_(list.buffers().size() == 1 ? list.buffers().front() : std::span<char>()),
        list_(list.buffers().size() == 1 ? BufferList<char>() : list),
        is_buffer_(true) {}

  std::string* string() const { return string_; }  // Null unless it is one.
  bool is_list() const { return !list_.empty(); }
  // These two are about a caller's buffers. The first lasts as long as this object.
  BufferList<char> buffers() const { return is_list() ? list_ : BufferList<char>({&buffer_, 1}); }
  size_t room() const { return buffer_.size() + list_.size(); }

  size_t size() const { return size_; }  // Of the value, even if it does not fit.
  bool overflowed() const { return is_buffer_ && size_ > room(); }
  bool is_out_of_memory() const { return is_out_of_memory_; }

  void Clear() { Resize(0); }
  // Returns as much of that size as there is room for. A list has no room in one piece.
  std::span<char> Resize(size_t size) {
    if (string_ == nullptr) return buffer_.first(size_ = std::min(size, buffer_.size()));
    if (string_->size() != size) string_->resize(Reserve(size) ? size : 0);
    size_ = string_->size();
    return *string_;
  }

  // Takes that size, and passes `visit` the memory for it. False if there is too little.
  template <typename Visit>
  bool ForEachPartOf(size_t size, Visit visit) {
    if (string_ == nullptr ? size > room() : !Reserve(size)) return false;
    is_list() ? list_.ForEachIn(0, size_ = size, visit) : visit(Resize(size));
    return true;
  }

  // For a value that comes in parts.
  void Expect(size_t size) {
    size_ = 0;
    if (string_ == nullptr) return;
    string_->clear();
    is_out_of_memory_ = !Reserve(size);
  }
  void Append(std::string_view part) {
    const size_t offset = std::exchange(size_, size_ + part.size());
    if (is_out_of_memory_) return;
    if (string_ != nullptr) return static_cast<void>(string_->append(part));
    const auto fill = [&](std::span<char> place) {
      CopyTo(place.data(), part.substr(0, place.size()));
      part.remove_prefix(place.size());
    };
    is_list() ? list_.ForEachIn(offset, part.size(), fill)
              : buffers().ForEachIn(offset, part.size(), fill);
  }

 private:
  // A value can be far larger than its reader expects, and that must fail no other call.
  bool Reserve(size_t size) {
    try {
      if (size > string_->capacity()) string_->reserve(size);
      return true;
    } catch (const std::bad_alloc&) {
      return false;
    }
  }

  std::string* string_ = nullptr;
  std::span<char> buffer_;
  BufferList<char> list_;  // In place of the buffer, if there are several.
  uint32_t size_ = 0;
  bool is_buffer_ = false;
  bool is_out_of_memory_ = false;
};

}  // namespace leasekv::client
