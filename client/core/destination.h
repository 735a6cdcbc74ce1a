#pragma once

#include <span>
#include <string>

#include "common/bytes.h"

namespace leasekv::client {

// Where a call puts its value: a string, which grows, or a caller's buffer, which does not. By
// default the value is dropped.
class Destination {
 public:
  Destination() = default;
  Destination(std::string* string) : string_(string) {}
  explicit Destination(std::span<char> buffer) : buffer_(buffer), is_buffer_(true) {}

  std::string* string() const { return string_; }  // Null unless it is one.
  std::span<char> buffer() const { return buffer_; }
  size_t size() const { return size_; }  // Of the value, even if it does not fit.
  bool overflowed() const { return is_buffer_ && size_ > buffer_.size(); }

  // Returns as much of that size as there is room for.
  std::span<char> Resize(size_t size) {
    if (string_ == nullptr) return buffer_.first(size_ = std::min(size, buffer_.size()));
    size_ = size;
    if (string_->size() != size) string_->resize(size);
    return *string_;
  }

  // For a value that comes in parts.
  void Expect(size_t size) {
    size_ = 0;
    if (string_ == nullptr) return;
    string_->clear();
    if (size > string_->capacity()) string_->reserve(size);
  }
  void Append(std::string_view part) {
    size_ += part.size();
    if (string_ != nullptr) string_->append(part);
    if (size_ <= buffer_.size()) CopyTo(buffer_.data() + size_ - part.size(), part);
  }

 private:
  std::string* string_ = nullptr;
  std::span<char> buffer_;
  uint32_t size_ = 0;
  bool is_buffer_ = false;
};

}  // namespace leasekv::client
