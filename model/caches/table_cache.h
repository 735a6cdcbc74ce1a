#pragma once

#include "model/caches/serving_cache.h"
#include "model/caches/table.h"

namespace leasekv::model {

// A cache whose records are in a Table. Writing a cached key counts as a use of it, like a hit.
// Unless the policy overrides them, the steps below keep the records in one queue, as FIFO does.
template <typename Policy, typename Entry = QueueEntry>
class TableCache : public ServingCache<Policy> {
 public:
  using ServingCache<Policy>::ServingCache;

  void Prefetch(uint64_t soon, uint64_t later) final { table_.Prefetch(soon, later); }

  bool Read(uint64_t key) final {
    const EntryId id = Held(key);
    if (id != kNoEntry) this->self().Use(id);
    return id != kNoEntry;
  }

  std::optional<uint32_t> SizeOf(uint64_t key) final {
    const EntryId id = Held(key);
    return id == kNoEntry ? std::nullopt : std::optional(table_[id].size);
  }

  bool MayHold(uint64_t key) final { return Held(key) != kNoEntry; }

  void Insert(uint64_t key, uint32_t size) final {
    if (size <= this->capacity_) this->self().Admit(key, size);
  }

  void Write(uint64_t key, uint32_t size) final {
    if (size > this->capacity_) return Delete(key);
    EntryId id = Held(key);
    if (id != kNoEntry) this->self().Use(id);
    if (id != kNoEntry && size > table_[id].size) {
      this->self().MakeRoom(size - table_[id].size);
      id = Held(key);  // The victim may have been the record itself.
    }
    id == kNoEntry ? this->self().Admit(key, size) : this->self().Resize(id, size);
  }

  void Delete(uint64_t key) final {
    if (const EntryId id = Held(key); id != kNoEntry) this->self().Drop(id);
  }

  // Whether the entry only remembers a record that was evicted.
  virtual bool IsGhost(EntryId /*id*/) const { return false; }
  virtual Queue& QueueOf(EntryId /*id*/) { return queue_; }
  virtual void Use(EntryId /*id*/) {}

  // Evicts until this much is free.
  virtual void MakeRoom(uint32_t size) {
    while (queue_.used + size > this->capacity_) this->self().Drop(table_.Oldest(queue_));
  }

  // Stores a key that is not held, and makes room for it.
  virtual void Admit(uint64_t key, uint32_t size) {
    this->self().MakeRoom(size);
    table_.Push(queue_, table_.Add(key, size));
  }

  // Changes a record's size. If it grows, MakeRoom has already been called.
  virtual void Resize(EntryId id, uint32_t size) {
    table_.Resize(this->self().QueueOf(id), id, size);
  }

  // Removes a record, and leaves no ghost.
  virtual void Drop(EntryId id) { table_.Erase(table_.Pull(this->self().QueueOf(id), id)); }

  CacheState State() const override { return {queue_.records, queue_.used}; }

 protected:
  Table<Entry> table_;
  Queue queue_ = table_.NewQueue();

 private:
  EntryId Held(uint64_t key) {
    const EntryId id = table_.Find(key);
    return this->self().IsGhost(id) ? kNoEntry : id;
  }
};

}  // namespace leasekv::model
