#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <string_view>
#include <type_traits>

namespace leasekv {

static_assert(std::endian::native == std::endian::little, "the formats are little-endian");

// A type with no padding, whose bytes in memory can therefore serve as its wire format.
template <typename T>
concept Wire = std::has_unique_object_representations_v<T>;

template <Wire T>
std::string_view BytesOf(const T& value) {
  return {reinterpret_cast<const char*>(&value), sizeof(T)};
}

template <typename T>
requires Wire<T> std::string_view BytesOfAll(std::span<T> values) {
  return {reinterpret_cast<const char*>(values.data()), values.size_bytes()};
}

// Takes a T off the front of `bytes`. Returns nullopt if they are too few.
template <Wire T>
std::optional<T> Take(std::string_view& bytes) {
  if (bytes.size() < sizeof(T)) return std::nullopt;
  T value;
  std::memcpy(&value, bytes.data(), sizeof(T));
  bytes.remove_prefix(sizeof(T));
  return value;
}

// Returns the end of the copy. Unlike memcpy, it accepts an empty view with no address.
inline char* CopyTo(char* out, std::string_view bytes) {
  if (!bytes.empty()) std::memcpy(out, bytes.data(), bytes.size());
  return out + bytes.size();
}

}  // namespace leasekv
