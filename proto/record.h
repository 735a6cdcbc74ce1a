#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "common/hash.h"
#include "proto/lease_word.h"
#include "proto/limits.h"
#include "proto/pieces.h"

namespace leasekv::proto {

// Records start at multiples of this.
inline constexpr size_t kRecordAlignment = 16;

inline constexpr ServerTime kNever = ServerTime::max();

// A small record with no flags and no TTL has a short header, which leaves those fields out.
inline constexpr size_t kShortHeaderBytes = 28;
inline constexpr size_t kLongHeaderBytes = 40;
// Before it READs a larger record, a reader knows where the value starts.
inline constexpr size_t kLargestShortRecordBytes = 512;

struct RecordShape {
  static constexpr RecordShape Smallest(size_t key_size, size_t value_size, bool has_flags_or_ttl) {
    return {
        key_size, value_size,
        has_flags_or_ttl || kShortHeaderBytes + key_size + value_size > kLargestShortRecordBytes};
  }

  constexpr size_t record_size() const {
    return (is_long ? kLongHeaderBytes : kShortHeaderBytes) + key_size + value_size +
           Pieces(value_size).table_bytes();
  }
  bool operator==(const RecordShape&) const = default;

  size_t key_size;
  size_t value_size;
  bool is_long = true;
};

// A record is this header, the key, the value and any table of its Pieces. A READ may fetch its
// bytes in any order while the server rewrites them, so the reader must validate it: `seal` holds a
// checksum of the record while it is current, and zero otherwise. If the fetched bytes match the
// fetched seal, they were the current record at the moment the seal was fetched.
struct RecordHeader {
  RecordShape shape() const { return {key_size, value_size(), is_long != 0}; }
  // The key must be written afterwards, since it may move.
  void set_shape(const RecordShape& shape) {
    key_size = shape.key_size;
    is_long = shape.is_long ? 1 : 0;
    value_size_low = shape.value_size;
    if (is_long) value_size_high = shape.value_size >> 17;
  }

  size_t size() const { return is_long ? kLongHeaderBytes : kShortHeaderBytes; }
  uint32_t value_size() const { return value_size_low | (is_long ? value_size_high << 17 : 0); }
  size_t record_size() const { return shape().record_size(); }

  uint32_t flags() const { return is_long ? long_flags : 0; }
  ServerTime expiry() const {
    return !is_long || expiry_us == 0 ? kNever : ServerTime(std::chrono::microseconds(expiry_us));
  }
  // A short header takes only 0 and kNever.
  void set_flags_and_expiry(uint32_t flags, ServerTime time) {
    using std::chrono::microseconds;
    if (!is_long) return;
    long_flags = flags;
    expiry_us =
        time == kNever ? 0 : std::chrono::ceil<microseconds>(time.time_since_epoch()).count();
  }

  // These require that the key, or the key and the value, follow the header in memory.
  std::string_view key() const { return {reinterpret_cast<const char*>(this) + size(), key_size}; }
  std::string_view value() const { return {key().end(), value_size()}; }

  uint64_t seal;
  LeaseWord lease;
  // The fields below never change while the record is sealed.
  uint64_t version;
  uint32_t key_size : 11;
  uint32_t marks : 3;  // State of the memcached port. Native readers ignore it.
  uint32_t is_long : 1;
  uint32_t value_size_low : 17;
  // After a short header, the key lies here.
  uint32_t long_flags;
  uint64_t expiry_us : 50;  // The end of the TTL. Zero for none.
  uint64_t value_size_high : 14;
};
static_assert(offsetof(RecordHeader, version) == 16 &&
              offsetof(RecordHeader, long_flags) == kShortHeaderBytes &&
              sizeof(RecordHeader) == kLongHeaderBytes);

// The checksum combines a hash of the header and key with a hash of the value, so that a move or a
// new TTL need not read the value again. The first hash includes the record's offset, so a copy of
// the record at another address does not validate.
inline uint64_t HashHead(const RecordHeader& header, uint64_t offset, uint64_t seal_seed) {
  return Hash({reinterpret_cast<const char*>(&header.version), header.key().end()},
              seal_seed + offset);
}

// Never zero. Seal(head_hash, seal) recovers the value's hash, except for the lowest bit, which no
// seal depends on.
inline uint64_t Seal(uint64_t head_hash, uint64_t value_hash) {
  return (head_hash ^ value_hash) | 1;
}

}  // namespace leasekv::proto
