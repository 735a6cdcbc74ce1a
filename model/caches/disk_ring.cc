#include "model/caches/disk_ring.h"

namespace leasekv::model {

void DiskRing::Spill(uint64_t key, uint32_t size) {
  const uint32_t value_bytes = size > disk_.record_overhead ? size - disk_.record_overhead : 1;
  if (value_bytes > disk_.bytes) return;
  const EntryId old = table_.Find(key);
  if (old != kNoEntry && AgeOf(old) <= disk_.bytes - disk_.bytes / 4) return;
  Drop(key);

  const EntryId id = table_.Add(key, size);
  table_[id].start = written_bytes_;
  table_.Push(copies_, id);
  written_bytes_ += value_bytes;
  while (AgeOf(table_.Oldest(copies_)) > disk_.bytes) table_.Erase(table_.PullOldest(copies_));
}

void DiskRing::Drop(uint64_t key) {
  if (const EntryId id = table_.Find(key); id != kNoEntry) table_.Erase(table_.Pull(copies_, id));
}

}  // namespace leasekv::model
