#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <string>
#include <type_traits>
#include <vector>

#include "common/bytes.h"

namespace leasekv::server {

// What a store's memory holds when the store is made.
enum class Contents {
  kZeros,
  kSaved,  // A former store's records. They are in use once its Archive has been read.
};

// Writes an object's fields as bytes, or reads them back, so that one list of fields serves both
// ways. The bytes have no format: only the same code, with the same settings, may read them.
class Archive {
 public:
  static Archive Writing(std::string& bytes) { return {&bytes, {}}; }
  static Archive Reading(std::string_view bytes) { return {nullptr, bytes}; }

  bool is_reading() const { return written_ == nullptr; }

  template <typename... Fields>
  void operator()(Fields&... fields) {
    (Field(fields), ...);
  }

  template <typename T>
  requires std::is_trivially_copyable_v<T>
  void Array(std::span<T> items) {
    char* const bytes = reinterpret_cast<char*>(items.data());
    if (!is_reading()) return void(written_->append(bytes, items.size_bytes()));
    const std::string_view taken = unread_.substr(0, items.size_bytes());
    CopyTo(bytes, taken);
    unread_.remove_prefix(taken.size());
  }

 private:
  Archive(std::string* written, std::string_view unread) : written_(written), unread_(unread) {}

  template <typename T>
  void Field(T& field) {
    if constexpr (requires { field.Persist(*this); }) {
      field.Persist(*this);
    } else {
      Array(std::span(&field, 1));
    }
  }

  template <typename T>
  void Field(std::vector<T>& items) {
    size_t size = items.size();
    Field(size);
    if (is_reading()) items.resize(size);
    Array(std::span(items));
  }

  std::string* written_;
  std::string_view unread_;
};

}  // namespace leasekv::server
