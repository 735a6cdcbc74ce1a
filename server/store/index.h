#pragma once

#include <atomic>
#include <cstdint>
#include <span>
#include <unordered_set>

#include "common/bytes.h"
#include "common/prefetch.h"
#include "proto/index_format.h"
#include "server/store/observer.h"
#include "server/store/records.h"

namespace leasekv::server {

// Stores a word that clients read. Release ordering makes all earlier stores visible first.
template <typename Word>
void PublishWord(Word& word, Word value) {
  std::atomic_ref<Word>(word).store(value, std::memory_order_release);
}

// The writer's side of one partition's hash index. proto::Bucket states what readers rely on.
//
// Overflow blocks come from the arena, so the index grows and shrinks with the number of records.
// The store allocates them, since that may take an eviction, and the index frees them.
class Index {
 public:
  // Random keys never fill so many, but a client knows the hash's seed and could choose keys that
  // do.
  static constexpr size_t kMaxEntriesPerBucket =
      proto::Bucket().entries.size() + proto::OverflowBlock::kMaxSlots;

  // A copy of a bucket's entries, which stays whole while they are erased.
  class Entries {
   public:
    void Add(proto::Entry entry) { entries_[size_++] = entry; }
    const proto::Entry* begin() const { return entries_.data(); }
    const proto::Entry* end() const { return begin() + size_; }

   private:
    std::array<proto::Entry, kMaxEntriesPerBucket> entries_;
    size_t size_ = 0;
  };

  Index(char* region, const proto::Geometry& geometry, uint64_t first_bucket,
        const Records& records, Arena& arena, StoreObserver* observer)
      : buckets_(reinterpret_cast<proto::Bucket*>(region)),
        geometry_(geometry),
        first_bucket_(first_bucket),
        records_(records),
        arena_(arena),
        observer_(observer) {}

  void Persist(Archive& archive) { archive(overflow_granules_); }

  // The slot whose entry has the hash's tag and satisfies `matches`, or null.
  template <typename Predicate>
  proto::Entry* Find(uint64_t hash, Predicate matches) const {
    proto::Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
    for (proto::Entry& slot : bucket.entries) {
      if (slot.MayBe(hash) && matches(slot)) return &slot;
    }
    if (!bucket.MayOverflowWith(hash)) return nullptr;
    for (proto::Entry& slot : OverflowSlotsOf(bucket)) {
      if (slot.MayBe(hash) && matches(slot)) return &slot;
    }
    return nullptr;
  }

  void Prefetch(uint64_t hash) const {
    leasekv::Prefetch(BytesOf(buckets_[geometry_.HomeBucket(hash)]));
  }

  Entries EntriesOf(uint64_t bucket) const;

  // Insert requires this. Once it holds, only an Insert ends it.
  bool HasFreeSlot(uint64_t hash) const;
  size_t FreeSlots(uint64_t hash) const;
  // The size of the hash's next overflow block, or zero if it has the largest.
  uint32_t GranulesToGrow(uint64_t hash) const;
  // Takes over a block of that size.
  void Grow(uint64_t hash, Block block);

  void Insert(uint64_t hash, proto::Entry entry);
  // These take a slot from Find.
  void Replace(uint64_t hash, proto::Entry* slot, proto::Entry entry);
  void Erase(uint64_t hash, proto::Entry* slot);

  // Until ReleaseSlots, Erase takes no slot away from the hash's bucket.
  void HoldSlots(uint64_t hash) { held_buckets_.insert(geometry_.HomeBucket(hash)); }
  void ReleaseSlots() { held_buckets_ = decltype(held_buckets_)(); }

  void MarkIncomplete(uint64_t bucket);

  // For compaction. Move's blocks may overlap, and the caller disposes of what is left of `from`.
  bool IsOverflow(Block block) const { return records_.links(block).previous == kOverflowMark; }
  uint32_t GranulesOf(Block overflow) const;
  void Move(Block from, Block to);

  uint64_t overflow_bytes() const { return overflow_granules_ * kGranuleBytes; }

 private:
  // An overflow block's Links are this, which is no block, and its bucket's number in the
  // partition.
  static constexpr Block kOverflowMark = kNoBlock - 1;

  proto::OverflowBlock& OverflowAt(Block block) const {
    return reinterpret_cast<proto::OverflowBlock&>(records_.header(block));
  }
  Block OverflowOf(const proto::Bucket& bucket) const {
    return records_.BlockAt(bucket.overflow.offset());
  }
  std::span<proto::Entry> OverflowSlotsOf(const proto::Bucket& bucket) const {
    if (bucket.overflow.read_size() == 0) return {};
    return {OverflowAt(OverflowOf(bucket)).entries.data(),
            proto::OverflowBlock::SlotsIn(bucket.overflow.read_size())};
  }

  void Unseal(const proto::Bucket& bucket);
  // Points the bucket at the block, with marks for its entries, and seals the block.
  void Link(proto::Bucket& bucket, Block block, uint32_t granules);
  void Free(Block block, uint32_t granules);
  void Step() const;

  proto::Bucket* const buckets_;
  const proto::Geometry geometry_;
  const uint64_t first_bucket_;
  const Records& records_;
  Arena& arena_;
  StoreObserver* const observer_;
  uint64_t overflow_granules_ = 0;
  std::unordered_set<uint64_t> held_buckets_;
};

}  // namespace leasekv::server
