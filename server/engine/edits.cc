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

// A record that has expired already could be removed while it is unsealed, so it is never stored.
bool LeavesRecord(const Edit& edit) {
  return edit.image && edit.image->header().expiry() > edit.partition->now;
}

// An edit's new record, in a pinned block.
struct Copy {
  Store& store() const { return edit->partition->store; }

  const Edit* edit;
  Block block = kNoBlock;
};

// This is the only step that evicts or moves records, and the only one that can fail. Pinned blocks
// could leave no gap for a larger one, so the index grows first, and the largest record is next.
Room MakeRoom(std::span<Copy> copies) {
  std::map<Partition*, std::vector<Key>> keys;
  for (const Copy& copy : copies) keys[copy.edit->partition].push_back(copy.edit->key);
  for (const auto& [partition, its_keys] : keys) {
    const Room room = partition->store.HoldSlotsFor(its_keys, partition->now);
    if (room != Room::kFound) return room;
  }
  std::ranges::stable_sort(copies, std::greater(),
                           [](const Copy& copy) { return GranulesOf(*copy.edit); });
  for (Copy& copy : copies) {
    const Edit& edit = *copy.edit;
    const auto [room, block] =
        copy.store().ReserveCopy(edit.key, edit.image->header(), edit.partition->now);
    if (room != Room::kFound) return room;
    copy.block = block;
  }
  return Room::kFound;
}

// A reader that meets an unsealed record asks the server, and so waits for the locks.
void Switch(std::span<const Edit> edits, std::span<const Copy> copies) {
  for (const Copy& copy : copies) {
    const Edit& edit = *copy.edit;
    copy.store().Link(copy.block, edit.key, Attributes::Of(edit.image->header()),
                      edit.partition->now);
  }
  std::vector<std::pair<Store*, Block>> deleted;
  for (const Edit& edit : edits) {
    Store& store = edit.partition->store;
    if (const Block record = LeavesRecord(edit) ? kNoBlock : store.Find(edit.key);
        record != kNoBlock) {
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
  for (Partition* partition : partitions_) {
    locks_.emplace_back(partition->mutex);
    partition->locked_with_others_by = std::this_thread::get_id();
  }
}

PartitionLocks::~PartitionLocks() {
  for (Partition* partition : partitions_) partition->locked_with_others_by = std::thread::id();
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
    if (LeavesRecord(edit)) copies.push_back({&edit});
  }
  const auto has_lost_its_record = [](const Edit& edit) {
    return edit.needs_resident && edit.partition->store.Find(edit.key) == kNoBlock;
  };
  Room room = MakeRoom(copies);
  if (room == Room::kFound && std::ranges::any_of(edits, has_lost_its_record)) room = Room::kSoon;
  if (room == Room::kFound) Switch(edits, copies);
  for (const Copy& copy : copies) {
    copy.store().ReleaseSlots();
    if (copy.block != kNoBlock) copy.store().Unpin(copy.block);
  }
  return room;
}

}  // namespace leasekv::server
