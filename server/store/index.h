#pragma once

#include <atomic>
#include <cstdint>
#include <span>

#include "common/bytes.h"
#include "common/prefetch.h"
#include "proto/index_format.h"

namespace leasekv::server {

// Stores a word that clients read. Release ordering makes all earlier stores visible first.
template <typename Word>
void PublishWord(Word& word, Word value) {
  std::atomic_ref<Word>(word).store(value, std::memory_order_release);
}

// The writer's side of the hash index. proto::Bucket states what readers rely on.
class Index {
 public:
  // An entry lies within this many buckets of its home. Random keys never fill so many in a row,
  // even at the highest load, but a client knows the hash's seed and could choose keys that do.
  static constexpr uint64_t kReach = 64;

  Index(char* region, const proto::Geometry& geometry)
      : buckets_(reinterpret_cast<proto::Bucket*>(region)), geometry_(geometry) {}

  // The slot whose entry has the hash's tag and satisfies `matches`, or null.
  template <typename Predicate>
  proto::Entry* Find(uint64_t hash, Predicate matches) const {
    uint64_t number = geometry_.HomeBucket(hash);
    for (uint64_t seen = 0; seen < reach(); ++seen) {
      proto::Bucket& bucket = buckets_[number];
      for (proto::Entry& slot : bucket.entries) {
        if (slot.MayBe(hash) && matches(slot)) return &slot;
      }
      if ((bucket.marks & proto::Bucket::kOverflowed) == 0) break;
      number = geometry_.NextBucket(number);
    }
    return nullptr;
  }

  void Prefetch(uint64_t hash) const {
    leasekv::Prefetch(BytesOf(buckets_[geometry_.HomeBucket(hash)]));
  }

  // The first slot within reach of the hash's home that satisfies `wanted`, or null.
  template <typename Predicate>
  const proto::Entry* FindWithinReach(uint64_t hash, Predicate wanted) const {
    uint64_t number = geometry_.HomeBucket(hash);
    for (uint64_t seen = 0; seen < reach(); ++seen, number = geometry_.NextBucket(number)) {
      for (const proto::Entry& slot : buckets_[number].entries) {
        if (wanted(slot)) return &slot;
      }
    }
    return nullptr;
  }

  // Requires a free slot within reach.
  const proto::Entry* Insert(uint64_t hash, proto::Entry entry);
  void Erase(uint64_t hash, proto::Entry* slot);

  uint64_t BucketOf(const proto::Entry* slot) const {
    return (reinterpret_cast<const char*>(slot) - reinterpret_cast<const char*>(buckets_)) /
           sizeof(proto::Bucket);
  }

  void MarkIncomplete(uint64_t bucket) {
    PublishWord(buckets_[bucket].marks, buckets_[bucket].marks | proto::Bucket::kAskServer);
  }

  std::span<const proto::Entry> EntriesOf(uint64_t bucket) const {
    return buckets_[bucket].entries;
  }

 private:
  uint64_t reach() const { return std::min(kReach, geometry_.buckets_per_partition); }

  proto::Bucket* buckets_;
  proto::Geometry geometry_;
};

}  // namespace leasekv::server
