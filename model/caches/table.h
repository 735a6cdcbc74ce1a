#pragma once

#include <bit>
#include <cstdint>
#include <vector>

namespace leasekv::model {

// An entry's place in its Table. It lasts until the entry is erased.
using EntryId = uint32_t;
inline constexpr EntryId kNoEntry = 0;

// Entries of one Table, in order of arrival. An entry is in at most one queue.
struct Queue {
  EntryId end = kNoEntry;  // A sentinel, both newer than the newest and older than the oldest.
  uint64_t records = 0;
  uint64_t used = 0;
};

// A policy that needs more fields derives its entries from this.
struct QueueEntry {
  uint64_t key = 0;
  uint32_t size = 0;
  EntryId chained = kNoEntry;  // The next in its bucket, or in the free list.
  EntryId older = kNoEntry;
  EntryId newer = kNoEntry;
};

// A hash table whose entries carry their own queue links, in one array. A request then allocates
// nothing and touches few cache lines. Adding an entry invalidates references, but not ids. An
// Entry has the fields of QueueEntry, but needs the last two only if it is put in a queue.
template <typename Entry>
class Table {
 public:
  Entry& operator[](EntryId id) { return entries_[id]; }
  const Entry& operator[](EntryId id) const { return entries_[id]; }
  uint64_t records() const { return records_; }

  EntryId Find(uint64_t key) const {
    EntryId id = buckets_[BucketOf(key)];
    while (id != kNoEntry && entries_[id].key != key) id = entries_[id].chained;
    return id;
  }

  // Prepares for Find. Pass each key as `later`, and a few requests on as `soon`.
  void Prefetch(uint64_t soon, uint64_t later) const {
    __builtin_prefetch(&buckets_[BucketOf(later)]);
    __builtin_prefetch(&entries_[buckets_[BucketOf(soon)]]);
  }

  // The key must be absent. Left to itself, GCC makes this a call on every miss.
  [[gnu::always_inline]] EntryId Add(uint64_t key, uint32_t size) {
    if (++records_ * kBucketsPerRecord > buckets_.size()) Grow();
    if (free_ == kNoEntry) free_ = Append();
    const EntryId id = free_;
    Entry& entry = entries_[id];
    free_ = entry.chained;
    entry = {};
    entry.key = key;
    entry.size = size;
    Chain(id);
    return id;
  }

  // The entry must be in no queue.
  void Erase(EntryId id) {
    EntryId* link = &buckets_[BucketOf(entries_[id].key)];
    while (*link != id) link = &entries_[*link].chained;
    *link = entries_[id].chained;
    entries_[id].chained = free_;
    free_ = id;
    --records_;
  }

  Queue NewQueue() {
    const EntryId end = Append();
    entries_[end].older = entries_[end].newer = end;
    return {.end = end};
  }

  // For an empty queue, these return its end.
  EntryId Oldest(const Queue& queue) const { return entries_[queue.end].newer; }
  EntryId Newest(const Queue& queue) const { return entries_[queue.end].older; }

  void Push(Queue& queue, EntryId id) {
    Link(id, Newest(queue), queue.end);
    ++queue.records;
    queue.used += entries_[id].size;
  }

  EntryId Pull(Queue& queue, EntryId id) {
    Unlink(id);
    --queue.records;
    queue.used -= entries_[id].size;
    return id;
  }
  EntryId PullOldest(Queue& queue) { return Pull(queue, Oldest(queue)); }

  void Resize(Queue& queue, EntryId id, uint32_t size) {
    queue.used = queue.used + size - entries_[id].size;
    entries_[id].size = size;
  }

  // Moves `id` within its queue, so that it is just older than `place`. That is another entry or
  // the queue's end.
  void MoveBefore(EntryId place, EntryId id) {
    Unlink(id);
    Link(id, entries_[place].older, place);
  }

 private:
  // Sparse buckets make nearly every chain one entry or none, which spares mispredicted branches.
  static constexpr uint64_t kBucketsPerRecord = 4;

  size_t BucketOf(uint64_t key) const {
    return ((key ^ (key >> 32)) * 0x9e3779b97f4a7c15) >> shift_;
  }

  EntryId Append() {
    entries_.emplace_back();
    return entries_.size() - 1;
  }

  void Chain(EntryId id) {
    EntryId& bucket = buckets_[BucketOf(entries_[id].key)];
    entries_[id].chained = bucket;
    bucket = id;
  }

  [[gnu::noinline]] void Grow() {
    std::vector<EntryId> old_buckets(2 * buckets_.size());
    old_buckets.swap(buckets_);
    --shift_;
    for (EntryId id : old_buckets) {
      while (id != kNoEntry) {
        const EntryId next = entries_[id].chained;
        Chain(id);
        id = next;
      }
    }
  }

  void Link(EntryId id, EntryId older, EntryId newer) {
    entries_[id].older = older;
    entries_[id].newer = newer;
    entries_[older].newer = id;
    entries_[newer].older = id;
  }

  void Unlink(EntryId id) {
    const EntryId older = entries_[id].older;
    const EntryId newer = entries_[id].newer;
    entries_[older].newer = newer;
    entries_[newer].older = older;
  }

  std::vector<Entry> entries_ = std::vector<Entry>(1);  // kNoEntry is never handed out.
  std::vector<EntryId> buckets_ = std::vector<EntryId>(1024);
  int shift_ = std::countl_zero(buckets_.size() - 1);
  EntryId free_ = kNoEntry;
  uint64_t records_ = 0;
};

}  // namespace leasekv::model
