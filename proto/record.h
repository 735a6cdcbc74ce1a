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

// A record is this header, the key and the value. A READ may fetch its bytes in any order while the
// server rewrites them, so the reader must validate it: `seal` holds a checksum of the record while
// it is current, and zero otherwise. If the fetched bytes match the fetched seal, they were the
// current record at the moment the seal was fetched.
struct RecordHeader {
  uint64_t seal;
  LeaseWord lease;
  // The fields below never change while the record is sealed.
  uint64_t version;
  uint32_t flags;
  uint32_t value_size;
  uint64_t key_size : 11;
  uint64_t expiry_us : 50;  // The end of the TTL. Zero for none.
  uint64_t marks : 3;       // State of the memcached port. Native readers ignore it.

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

// The checksum combines a hash of the header and key with a hash of the value, so that a move or a
// new TTL need not read the value again. The first hash includes the record's offset, so a copy of
// the record at another address does not validate.
inline uint64_t HashHead(const RecordHeader& header, uint64_t offset, uint64_t seal_seed) {
  return Hash({reinterpret_cast<const char*>(&header.version), header.key().end()},
              seal_seed + offset);
}

inline uint64_t HashValue(std::string_view value, uint64_t seal_seed) {
  return Hash(value, seal_seed);
}

// Never zero. Seal(head_hash, seal) recovers the value's hash, except for the lowest bit, which no
// seal depends on.
inline uint64_t Seal(uint64_t head_hash, uint64_t value_hash) {
  return (head_hash ^ value_hash) | 1;
}

}  // namespace leasekv::proto
