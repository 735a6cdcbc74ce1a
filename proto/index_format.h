#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

#include "common/hash.h"
#include "common/log_scale.h"
#include "proto/record.h"

namespace leasekv::proto {

// Where a record is, in one word. Zero is an empty slot.
//
//   bits  0-15  the tag: the low bits of the key's hash
//   bits 16-25  the record's size in units of 16 bytes, rounded up on LogScale<5>
//   bits 26-63  the record's offset in units of 16 bytes (4 TiB)
class Entry {
 public:
  static constexpr uint64_t kMaxRegionBytes = kRecordAlignment << 38;

  Entry() = default;
  Entry(uint64_t hash, uint64_t offset, size_t record_size)
      : bits_((hash & 0xffff) |
              uint64_t{SizeScale::Ceil((record_size + kRecordAlignment - 1) / kRecordAlignment)}
                  << 16 |
              offset / kRecordAlignment << 26) {}

  bool operator==(const Entry&) const = default;
  bool empty() const { return bits_ == 0; }
  bool HasTag(uint64_t hash) const { return static_cast<uint16_t>(bits_ ^ hash) == 0; }
  bool MayBe(uint64_t hash) const { return HasTag(hash) && !empty(); }
  uint64_t offset() const { return (bits_ >> 26) * kRecordAlignment; }

  // A READ of this many bytes fetches the whole record, and at most 3% more.
  uint64_t read_size() const { return SizeScale::Value(bits_ >> 16 & 0x3ff) * kRecordAlignment; }

 private:
  using SizeScale = LogScale<5>;

  uint64_t bits_ = 0;
};

// A key's entry is in its home bucket or, if that was full, in a later one. An entry never changes
// slot, and the full buckets that it skipped keep kOverflowed for as long as it exists. So a reader
// that follows those marks, however slowly, finds every key that existed throughout its lookup.
struct Bucket {
  static constexpr uint64_t kOverflowed = 1;  // Look in the next bucket too.
  static constexpr uint64_t kAskServer = 2;   // A key with no entry may still exist.

  uint64_t marks;  // The flags above. The upper 32 bits are private to the server.
  std::array<Entry, 15> entries;
};
static_assert(sizeof(Bucket) == 128);

// Names one version of one key, in renewals and read leases.
struct RecordId {
  uint64_t key_hash;
  uint64_t version;
};

// What a client must know to read the server's memory. The buckets come first in it.
struct Geometry {
  uint64_t region_bytes = 0;
  uint64_t bucket_count = 0;
  uint64_t buckets_per_partition = 0;
  uint64_t hash_seed = 0;  // Both seeds are secret, and chosen anew at each server start.
  uint64_t seal_seed = 0;

  uint64_t HashKey(std::string_view key) const { return Hash(key, hash_seed); }
  uint64_t HomeBucket(uint64_t hash) const { return Spread(hash, bucket_count); }

  // Overflow wraps around within a partition.
  uint64_t NextBucket(uint64_t bucket) const {
    return (bucket + 1) % buckets_per_partition == 0 ? bucket + 1 - buckets_per_partition
                                                     : bucket + 1;
  }

  bool IsValid() const {
    return bucket_count != 0 && buckets_per_partition != 0 &&
           bucket_count % buckets_per_partition == 0 &&
           bucket_count <= region_bytes / sizeof(Bucket);
  }
};

}  // namespace leasekv::proto
