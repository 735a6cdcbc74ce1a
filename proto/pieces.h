#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/hash.h"
#include "common/units.h"

namespace leasekv::proto {

// How a value is divided for its checksums. A long value's record ends with a table that has the
// hash of each piece, and the value's hash is that of the table. So a reader can check a range of
// the value, or that the record is current, without fetching the rest. A short value has no table.
class Pieces {
 public:
  static constexpr size_t kLargestWithoutTable = 4 * kKiB;
  static constexpr size_t kMaxCount = 1024;

  explicit constexpr Pieces(size_t value_size) : value_size_(value_size) {}

  constexpr bool has_table() const { return value_size_ > kLargestWithoutTable; }
  // The last piece may be shorter.
  constexpr size_t piece_bytes() const {
    return std::max<size_t>(64 * kKiB, std::bit_ceil(value_size_) / kMaxCount);
  }
  constexpr size_t table_bytes() const {
    return has_table() ? (value_size_ + piece_bytes() - 1) / piece_bytes() * sizeof(uint64_t) : 0;
  }

 private:
  size_t value_size_;
};

// Hashes the pieces of a value as its bytes come, from the start of any piece.
class ValueHasher {
 public:
  ValueHasher(size_t value_size, uint64_t seal_seed, size_t from = 0)
      : pieces_(value_size), seed_(seal_seed), left_(value_size - from) {}

  void Add(std::string_view bytes);

  // The hashes of the pieces that are complete. Of a whole value, this is its table.
  std::string_view table() const { return pieces_.has_table() ? hashes_ : std::string_view(); }
  // Requires that it has had the whole value.
  uint64_t Result() const;

 private:
  Pieces pieces_;
  uint64_t seed_;
  size_t left_;  // From the start of the open piece to the end of the value.
  std::optional<Hasher> open_piece_;
  size_t open_bytes_ = 0;
  std::string hashes_;
};

inline uint64_t HashTable(std::string_view table, uint64_t seal_seed) {
  return Hash(table, seal_seed);
}

// Also writes the value's table, unless that is null.
uint64_t HashLongValue(std::string_view value, uint64_t seal_seed, char* table);

inline uint64_t HashValue(std::string_view value, uint64_t seal_seed, char* table = nullptr) {
  return Pieces(value.size()).has_table() ? HashLongValue(value, seal_seed, table)
                                          : Hash(value, seal_seed);
}

}  // namespace leasekv::proto
