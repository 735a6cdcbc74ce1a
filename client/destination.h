#pragma once

#include <algorithm>
#include <span>
#include <string>

#include "common/bytes.h"

namespace leasekv::client {

// Where a GET puts its value: a string, which grows, or a caller's buffer, which does not.
// It refers to them, and is cheap to copy.
class Destination {
 public:
  Destination() = default;
  Destination(std::string* string) : string_(string) {}
  Destination(std::span<char> buffer, size_t* size) : buffer_(buffer), size_(size) {}

  bool wanted() const { return string_ != nullptr || size_ != nullptr; }
  bool is_buffer() const { return size_ != nullptr; }
  size_t size() const { return is_buffer() ? *size_ : string_->size(); }
  bool overflowed() const { return is_buffer() && *size_ > buffer_.size(); }
  size_t capacity() const { return buffer_.size(); }  // Of a buffer.

  const std::string& string() const { return *string_; }  // Unless it is a buffer.

  // Returns as much of that size as there is room for.
  std::span<char> Resize(size_t size) const {
    if (is_buffer()) return buffer_.first(*size_ = std::min(size, buffer_.size()));
    string_->resize(size);
    return *string_;
  }

  // For a value that comes in parts. A buffer goes on counting those that do not fit.
  void Expect(size_t size) const {
    Resize(0);
    if (!is_buffer()) string_->reserve(size);
  }
  void Append(std::string_view part) const {
    if (!is_buffer()) return void(string_->append(part));
    *size_ += part.size();
    if (!overflowed()) CopyTo(buffer_.data() + *size_ - part.size(), part);
  }

 private:
  std::string* string_ = nullptr;
  std::span<char> buffer_;
  size_t* size_ = nullptr;
};

}  // namespace leasekv::client
