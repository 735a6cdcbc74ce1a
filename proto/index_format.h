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
  uint16_t tag() const { return bits_; }
  bool HasTag(uint64_t hash) const { return static_cast<uint16_t>(bits_ ^ hash) == 0; }
  bool MayBe(uint64_t hash) const { return HasTag(hash) && !empty(); }
  uint64_t offset() const { return (bits_ >> 26) * kRecordAlignment; }

  // A READ of this many bytes fetches the whole record, and at most 3% more.
  uint64_t read_size() const { return SizeScale::Value(bits_ >> 16 & 0x3ff) * kRecordAlignment; }

 private:
  using SizeScale = LogScale<5>;

  uint64_t bits_ = 0;
};

// A key's entry is in its home bucket or, if that was full, in the bucket's overflow block. It
// stays in its slot, or in that block, for as long as it exists. So a reader that looks in both,
// however slowly, finds every key that existed throughout its lookup.
struct Bucket {
  static constexpr uint16_t kAskServer = 1;  // A key with no entry may still exist.

  // The other 15 marks are a Bloom filter of the entries in the overflow block.
  static uint16_t OverflowMarkOf(uint16_t tag) { return 2 << (tag * 15 >> 16); }

  uint16_t marks() const { return overflow.tag(); }
  bool MayOverflowWith(uint64_t hash) const { return (marks() & OverflowMarkOf(hash)) != 0; }

  Entry overflow;  // Where the block is, if there is one. The tag holds the marks.
  std::array<Entry, 15> entries;
};
static_assert(sizeof(Bucket) == 128);

// An overflow block lies among the records. It may move and its memory may be reused, so it has a
// seal as they do. Its entries come first, and then its empty slots.
struct OverflowBlock {
  static constexpr size_t kMaxSlots = 126;

  // `read_size` is that of the bucket's link, which also covers 8 bytes that are not the block's.
  static size_t SlotsIn(uint64_t read_size) { return read_size / sizeof(Entry) - 2; }

  uint64_t Checksum(size_t slots, uint64_t bucket, uint64_t seal_seed) const {
    return Hash({reinterpret_cast<const char*>(entries.data()), slots * sizeof(Entry)},
                seal_seed + bucket) |
           1;
  }

  uint64_t seal;
  std::array<Entry, kMaxSlots> entries;  // Only as many as the link says.
};

// Names one version of one key, in renewals and read leases.
struct RecordId {
  uint64_t key_hash;
  uint64_t version;
};

// What a client must know to read the server's memory. The buckets come first in it.
struct Geometry {
  uint64_t region_bytes = 0;
  uint64_t bucket_count = 0;
  uint64_t hash_seed = 0;  // Both seeds are secret, and chosen anew at each server start.
  uint64_t seal_seed = 0;

  uint64_t HashKey(std::string_view key) const { return Hash(key, hash_seed); }
  uint64_t HomeBucket(uint64_t hash) const { return Spread(hash, bucket_count); }
  // Zero past the last bucket.
  uint64_t FirstHashOf(uint64_t bucket) const {
    return ((__uint128_t{bucket} << 64) + bucket_count - 1) / bucket_count;
  }

  bool IsValid() const {
    return bucket_count != 0 && bucket_count <= region_bytes / sizeof(Bucket);
  }
};

}  // namespace leasekv::proto
