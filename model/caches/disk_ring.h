#pragma once

#include <cstdint>
#include <optional>

#include "model/caches/cache.h"
#include "model/caches/table.h"

namespace leasekv::model {

// The server's disk cache: a ring that takes what memory evicts, and overwrites its oldest bytes.
// Sizes are those of records in memory, although only their values take room here.
class DiskRing {
 public:
  explicit DiskRing(const Disk& disk) : disk_(disk) {}

  // The record's size, if it has a copy. The copy stays.
  std::optional<uint32_t> Find(uint64_t key) const {
    const EntryId id = table_.Find(key);
    return id == kNoEntry ? std::nullopt : std::optional(table_[id].size);
  }

  // Writes the record, unless it has a copy that is not yet in the oldest quarter of the ring.
  void Spill(uint64_t key, uint32_t size);

  // The copy's room is free only once the ring comes round to it.
  void Drop(uint64_t key);

  uint64_t written_bytes() const { return written_bytes_; }

  // A ring of this size can take so many bytes with none of them in its oldest quarter.
  static uint64_t AmpleFor(uint64_t bytes) { return bytes + bytes / 3 + 1; }

 private:
  struct Copy : QueueEntry {
    uint64_t start = 0;  // How many bytes were written before it.
  };

  uint64_t AgeOf(EntryId id) const { return written_bytes_ - table_[id].start; }

  Disk disk_;
  Table<Copy> table_;
  Queue copies_ = table_.NewQueue();
  uint64_t written_bytes_ = 0;
};

}  // namespace leasekv::model
