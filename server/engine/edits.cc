#include "server/engine/edits.h"

#include <algorithm>
#include <map>

namespace leasekv::server {
namespace {

using Room = Store::Room;

uint32_t GranulesOf(const Edit& edit) {
  const proto::RecordHeader& header = edit.image->header();
  return GranulesFor(Attributes::Of(header).ShapeFor(header.key_size, header.value_size()));
}

// An edit's new record, in a pinned block.
struct Copy {
  Store& store() const { return edit->partition->store; }
  Room Link() const {
    return store().Link(block, edit->key, Attributes::Of(edit->image->header()),
                        edit->partition->now);
  }

  const Edit* edit;
  Block block = kNoBlock;
  bool is_new_key = false;
};

// This is the only step that evicts or moves records.
Room MakeRoom(std::span<Copy> copies) {
  // The pinned blocks could leave no gap for a larger one.
  std::ranges::stable_sort(copies, std::greater(),
                           [](const Copy& copy) { return GranulesOf(*copy.edit); });
  std::map<Partition*, std::vector<Key>> keys;
  for (Copy& copy : copies) {
    const Edit& edit = *copy.edit;
    const auto [room, block] =
        copy.store().ReserveCopy(edit.key, edit.image->header(), edit.partition->now);
    if (room != Room::kFound) return room;
    copy.block = block;
    keys[edit.partition].push_back(edit.key);
  }
  for (const auto& [partition, its_keys] : keys) {
    const Room room = partition->store.MakeSlotsFor(its_keys, partition->now);
    if (room != Room::kFound) return room;
  }
  return Room::kFound;
}

// Only this can fail, so it comes first. No reader has seen what it takes back.
Room LinkNewKeys(std::span<Copy> copies) {
  for (Copy& copy : copies) {
    if (copy.store().Find(copy.edit->key) != kNoBlock) continue;
    if (!copy.store().GrowIndexFor(copy.edit->key.hash)) {
      for (const Copy& linked : copies) {
        if (linked.is_new_key) linked.store().Remove(linked.block);
      }
      return Room::kNever;
    }
    copy.Link();
    copy.is_new_key = true;
  }
  return Room::kFound;
}

// A reader that meets an unsealed record asks the server, and so waits for the locks.
void Switch(std::span<const Edit> edits, std::span<const Copy> copies) {
  for (const Copy& copy : copies) {
    if (!copy.is_new_key) copy.Link();
  }
  std::vector<std::pair<Store*, Block>> deleted;
  for (const Edit& edit : edits) {
    Store& store = edit.partition->store;
    if (const Block record = edit.image ? kNoBlock : store.Find(edit.key); record != kNoBlock) {
      store.Unseal(record);
      deleted.emplace_back(&store, record);
    }
  }
  for (const Copy& copy : copies) {
    Store& store = copy.store();
    store.Seal(copy.block, store.WriteChecksums(store.records().value(copy.block)));
  }
  for (const auto& [store, record] : deleted) store->Remove(record);
}

}  // namespace

PartitionLocks::PartitionLocks(std::vector<Partition*> partitions)
    : partitions_(std::move(partitions)) {
  std::ranges::sort(partitions_);
  partitions_.erase(std::unique(partitions_.begin(), partitions_.end()), partitions_.end());
  for (Partition* partition : partitions_) locks_.emplace_back(partition->mutex);
}

ServerTime PartitionLocks::AdvanceTo(ServerTime reading) const {
  for (const Partition* partition : partitions_) reading = std::max(reading, partition->now);
  for (Partition* partition : partitions_) partition->AdvanceTo(reading);
  return reading;
}

uint64_t BytesOfRecords(std::span<const Edit> edits) {
  uint64_t granules = 0;
  for (const Edit& edit : edits) granules += edit.image ? GranulesOf(edit) : 0;
  return granules * kGranuleBytes;
}

Room PublishTogether(std::span<const Edit> edits) {
  std::vector<Copy> copies;
  for (const Edit& edit : edits) {
    if (edit.image) copies.push_back({&edit});
  }
  const auto has_lost_its_record = [](const Edit& edit) {
    return edit.needs_resident && edit.partition->store.Find(edit.key) == kNoBlock;
  };
  Room room = MakeRoom(copies);
  if (room == Room::kFound && std::ranges::any_of(edits, has_lost_its_record)) room = Room::kSoon;
  if (room == Room::kFound) room = LinkNewKeys(copies);
  if (room == Room::kFound) Switch(edits, copies);
  for (const Copy& copy : copies) {
    if (copy.block != kNoBlock) copy.store().Unpin(copy.block);
  }
  return room;
}

}  // namespace leasekv::server
