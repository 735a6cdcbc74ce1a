#include "model/caches/chains.h"

#include <utility>

namespace leasekv::model {

void Chains::Link(uint64_t key, uint64_t parent_key) {
  if (key == parent_key) return;
  const EntryId id = FindOrAdd(key);
  if (table_[id].parent != kNoEntry) return;
  if (table_[id].followers > 0) {
    for (EntryId above = table_.Find(parent_key); above != kNoEntry; above = table_[above].parent) {
      if (above == id) return;
    }
  }
  const EntryId parent = FindOrAdd(parent_key);
  table_[id].parent = parent;
  ++table_[parent].followers;
  if (table_[parent].queue == &Chains::due_) MoveTo(&Chains::parked_, parent);
}

void Chains::OnRemove(uint64_t key) {
  const EntryId id = table_.Find(key);
  if (id == kNoEntry) return;
  MoveTo(nullptr, id);
  const EntryId parent = std::exchange(table_[id].parent, kNoEntry);
  EraseIfUnused(id);
  if (parent == kNoEntry || --table_[parent].followers > 0) return;
  if (table_[parent].queue != nullptr) MoveTo(&Chains::due_, parent);
  EraseIfUnused(parent);
}

bool Chains::ParkIfHead(uint64_t key) {
  const EntryId id = table_.Find(key);
  if (id == kNoEntry || table_[id].followers == 0) return false;
  MoveTo(&Chains::parked_, id);
  return true;
}

EntryId Chains::FindOrAdd(uint64_t key) {
  const EntryId id = table_.Find(key);
  return id != kNoEntry ? id : table_.Add(key, /*size=*/0);
}

void Chains::MoveTo(Queue Chains::*queue, EntryId id) {
  if (const auto old = std::exchange(table_[id].queue, queue)) table_.Pull(this->*old, id);
  if (queue != nullptr) table_.Push(this->*queue, id);
}

std::optional<uint64_t> Chains::TakeFrom(const Queue& queue) {
  if (queue.records == 0) return std::nullopt;
  const EntryId id = table_.Oldest(queue);
  const uint64_t key = table_[id].key;
  MoveTo(nullptr, id);
  EraseIfUnused(id);
  return key;
}

void Chains::EraseIfUnused(EntryId id) {
  const Node& node = table_[id];
  if (node.parent == kNoEntry && node.followers == 0 && node.queue == nullptr) table_.Erase(id);
}

}  // namespace leasekv::model
