#include "server/engine/evicted_keys.h"

namespace leasekv::server {
namespace {

// With the map's node, and what the allocator adds.
uint64_t HeapBytesOf(const EvictedKeys::Entry& entry) {
  return sizeof(entry) + 64 + entry.key.size();
}

}  // namespace

EvictedKeys::Entry* EvictedKeys::Find(const Key& key) {
  const auto found = entries_.find(key.hash);
  if (found == entries_.end() || found->second.key != key.bytes) return nullptr;
  return IsDropped(found->second) ? nullptr : &found->second;
}

EvictedKeys::Entry& EvictedKeys::Add(const Key& key, const proto::RecordHeader& record,
                                     uint64_t position) {
  Erase(key.hash);
  Entry& entry = entries_[key.hash];
  entry.header.set_shape({key.bytes.size(), record.value_size()});
  Attributes::Of(record).ApplyTo(entry.header);
  entry.key = key.bytes;
  entry.hash = key.hash;
  entry.position = position;
  entry.serial = next_serial_++;
  oldest_first_.PushBack(entry);
  heap_bytes_ += HeapBytesOf(entry);
  value_bytes_ += record.value_size();
  return entry;
}

void EvictedKeys::Erase(uint64_t hash) {
  if (const auto found = entries_.find(hash); found != entries_.end()) EraseAt(found);
}

void EvictedKeys::Trim(uint64_t position, uint64_t heap_bytes) {
  while (const Entry* oldest = oldest_first_.front()) {
    if (oldest->position >= position && heap_bytes_ <= heap_bytes) return;
    Erase(oldest->hash);
  }
}

// Its entries are only marked, since finding them would take a scan for each shard.
void EvictedKeys::DropShard(size_t shard) {
  if (entries_.empty()) return;
  dropped_before_.resize(cluster::kShards);
  dropped_before_[shard] = next_serial_;
}

void EvictedKeys::EraseHashes(uint64_t first, uint64_t end, proto::Databases databases) {
  for (auto next = entries_.lower_bound(first); IsBefore(next, end);)
    next = databases.Hold(next->second.key) ? EraseAt(next) : std::next(next);
}

EvictedKeys::Map::iterator EvictedKeys::EraseAt(Map::iterator entry) {
  heap_bytes_ -= HeapBytesOf(entry->second);
  value_bytes_ -= entry->second.header.value_size();
  return entries_.erase(entry);
}

}  // namespace leasekv::server
