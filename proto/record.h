#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "common/hash.h"
#include "proto/lease_word.h"
#include "proto/limits.h"

namespace leasekv::proto {

// Records start at multiples of this.
inline constexpr size_t kRecordAlignment = 16;

inline constexpr ServerTime kNever = ServerTime::max();

// A record is this header, the key and the value. A READ may fetch its bytes in any order while
// the server rewrites them, so the record proves itself: `seal` holds the checksum of the rest
// while the record is current, and zero otherwise. If the bytes that a reader got match the seal
// that it got, they were the current record at the moment the seal was fetched.
struct RecordHeader {
  uint64_t seal;
  LeaseWord lease;
  // From here on nothing changes while the record is sealed.
  uint64_t version;
  uint32_t flags;
  uint32_t value_size;
  uint64_t key_size : 11;
  uint64_t expiry_us : 50;  // The end of the TTL. Zero for none.
  uint64_t marks : 3;       // The memcached port's own. Readers ignore them.

  size_t record_size() const { return sizeof(RecordHeader) + key_size + value_size; }

  ServerTime expiry() const {
    return expiry_us == 0 ? kNever : ServerTime(std::chrono::microseconds(expiry_us));
  }
  void set_expiry(ServerTime time) {
    using std::chrono::microseconds;
    expiry_us =
        time == kNever ? 0 : std::chrono::ceil<microseconds>(time.time_since_epoch()).count();
  }

  // These require that the key, or the key and the value, follow the header in memory.
  std::string_view key() const { return {reinterpret_cast<const char*>(this + 1), key_size}; }
  std::string_view value() const { return {key().end(), value_size}; }
};
static_assert(sizeof(RecordHeader) == 40 && offsetof(RecordHeader, version) == 16);

// The checksum has two halves, so that a move or a new TTL need not read the value again.
// The header's half depends on the record's offset, so a copy elsewhere proves nothing.
inline uint64_t HashHead(const RecordHeader& header, uint64_t offset, uint64_t seal_seed) {
  return Hash({reinterpret_cast<const char*>(&header.version), header.key().end()},
              seal_seed + offset);
}

inline uint64_t HashValue(std::string_view value, uint64_t seal_seed) {
  return Hash(value, seal_seed);
}

// Never zero. Seal(head_hash, seal) gives a value hash that makes the same seals as the true one.
inline uint64_t Seal(uint64_t head_hash, uint64_t value_hash) {
  return (head_hash ^ value_hash) | 1;
}

}  // namespace leasekv::proto
