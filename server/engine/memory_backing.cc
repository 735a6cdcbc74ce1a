#include "server/engine/memory_backing.h"

namespace leasekv::server {
namespace {

using Kind = Change::Kind;
using Room = Store::Room;

constexpr uint64_t kBucketsPerPage = 256;  // Under a millisecond of work.

// Only a plain set may make its room by evicting the record that it replaces.
bool KeepsOld(const LockedKey& locked) { return !locked.command.is_plain_set(); }

// Leaves the key's record in `locked.block`.
Room Write(LockedKey& locked, const Change& change) {
  Store& store = locked.store;
  const Attributes attributes = locked.AttributesAfter(change);
  const std::string_view value = change.value ? *change.value : locked.execution.value();
  Room room = Room::kFound;
  if (change.kind == Kind::kAmend) {
    room = store.Amend(locked.block, locked.key, attributes, locked.now);
  } else if (change.kind == Kind::kAppend) {
    room = store.Extend(locked.key, {}, value, attributes, locked.now);
  } else if (change.kind == Kind::kPrepend) {
    room = store.Extend(locked.key, value, {}, attributes, locked.now);
  } else if (const Upload* upload = locked.reserved_upload()) {
    room = store.Publish(upload->block(), locked.key, upload->WriteChecksums(), attributes,
                         locked.now);
  } else if (store.CanOverwrite(locked.block, value.size(), attributes)) {
    store.Overwrite(locked.block, locked.key, value, attributes, locked.now);
    return room;
  } else {
    room = store.Put(locked.key, value, attributes, KeepsOld(locked), locked.now);
  }
  locked.block = store.Find(locked.key);
  return room;
}

}  // namespace

Result<Backing::Committed> MemoryBacking::Commit(LockedKey& locked, const Change& change,
                                                 Record /*current*/) {
  if (change.kind == Kind::kRemove) {
    if (locked.block != kNoBlock) locked.store.Remove(std::exchange(locked.block, kNoBlock));
  } else {
    const Room room = Write(locked, change);
    // An upload that waited for room might be waiting for its own pin.
    if (room == Room::kSoon || (room == Room::kWait && locked.reserved_upload() == nullptr))
      return Committed{Committed::State::kNotYet};
    if (room != Room::kFound) return NoRoom(locked);
    locked.is_just_stored = change.stores();
  }
  locked.partition.holders.Notify(locked.key.hash, Notice::kChanged);
  return Committed{Committed::State::kVisible, locked.resident()};
}

Result<Backing::Committed::State> MemoryBacking::CommitTogether(std::span<const Edit> edits,
                                                                Execution& /*execution*/) {
  const uint64_t bytes = BytesOfRecords(edits);
  Room room = Room::kNever;
  if (bytes <= layout_.assured_value_bytes) {
    // Or the room for one might be made by evicting what another builds on.
    for (const auto& [partition, key, image, needs_resident] : edits) {
      if (needs_resident)
        partition->store.NoteUse(partition->store.Find(key), key.hash, partition->now);
    }
    room = PublishTogether(edits);
  }
  if (room == Room::kSoon || room == Room::kWait) return Committed::State::kNotYet;
  if (room == Room::kNever) {
    return Error(Code::kNoRoom, "the transaction's records take ", FormatSize(bytes),
                 ", and this server has room for up to ", FormatSize(layout_.assured_value_bytes),
                 " at once; split it, or give the server more --memory");
  }
  for (const Edit& edit : edits) {
    edit.partition->evicted.Erase(edit.key.hash);
    edit.partition->holders.Notify(edit.key.hash, Notice::kChanged);
  }
  return Committed::State::kVisible;
}

Progress MemoryBacking::Reserve(LockedKey& locked) {
  // Memory that is pinned while a lease runs out would hold up transfers of other keys.
  locked.partition.holders.StopGranting(locked.key.hash, locked.waiter(), locked.state.claim);
  if (!locked.RecallReadLeases()) return Progress::kWaiting;
  // Or other writes might evict what a compare-and-set compares with, while its value arrives.
  if (locked.resident() != nullptr) locked.store.NoteUse(locked.block, locked.key.hash, locked.now);
  const uint64_t size = locked.execution.value_size();
  Store::Allocation allocation{Room::kWait};
  bool is_prepared = true;
  locked.TakeTurn(size, [&] {
    is_prepared = locked.store.PrepareRoom(locked.key, size, KeepsOld(locked), locked.now);
    if (is_prepared)
      allocation = locked.store.Reserve(locked.key, size, KeepsOld(locked), locked.now);
    return !allocation.must_wait();
  });
  if (allocation.must_wait()) return is_prepared ? Progress::kWaiting : Progress::kPartial;
  if (allocation.room == Room::kNever) {
    locked.state.refusal = NoRoom(locked);
    return Progress::kDone;
  }
  if (before_upload_) before_upload_({locked.store.records().value_data(allocation.block), size});
  locked.state.upload =
      std::make_unique<Upload>(locked.partition, allocation.block, geometry_.seal_seed);
  return Progress::kDone;
}

Status MemoryBacking::NoRoom(const LockedKey& locked) const {
  return Error(Code::kNoRoom, "a value of ", FormatSize(locked.execution.value_size()),
               " does not fit beside the leased records; values up to ",
               FormatSize(layout_.assured_value_bytes),
               " always fit when they are simply set, so send smaller ones or give the server more "
               "--memory");
}

Progress MemoryBacking::Flush(Execution& execution) {
  uint64_t& bucket = StateOf(execution).buckets_flushed;
  const uint64_t number = bucket / layout_.buckets;
  Partition& partition = *partitions_[number];
  const std::lock_guard lock(partition.mutex);
  const uint64_t first = bucket;
  const uint64_t end = (number + 1) * layout_.buckets;
  const proto::Databases databases = execution.command().databases();
  bucket = partition.store.ClearSomeBuckets(bucket, end, databases);
  partition.evicted.EraseHashes(geometry_.FirstHashOf(first), geometry_.FirstHashOf(bucket),
                                databases);
  if (bucket == end) partition.holders.NotifyOfFlush();
  return bucket == geometry_.bucket_count ? Progress::kDone : Progress::kPartial;
}

// Keys come in the order of their hashes, as the buckets do. The cursor is the next hash. If the
// flags are not zero, the page ends soon after so many keys.
Progress MemoryBacking::ListKeys(Execution& execution, ServerTime now) {
  const proto::Command& command = execution.command();
  const uint64_t first = geometry_.HomeBucket(command.version);
  const uint64_t number = first / layout_.buckets;
  uint64_t end = std::min(first + kBucketsPerPage, (number + 1) * layout_.buckets);
  Partition& partition = *partitions_[number];
  const std::lock_guard lock(partition.mutex);
  std::vector<std::pair<uint64_t, std::string_view>> keys;
  size_t listed = 0;
  for (uint64_t bucket = first; bucket < end; ++bucket, keys.clear()) {
    const auto add = [&](std::string_view key, const proto::RecordHeader& header) {
      if (key.starts_with(command.key) && command.databases().Hold(key) && header.expiry() > now)
        keys.emplace_back(geometry_.HashKey(key), key);
    };
    for (const proto::Entry entry : partition.store.EntriesOf(bucket)) {
      const proto::RecordHeader& header =
          partition.records.header(partition.records.BlockAt(entry.offset()));
      add(header.key(), header);
    }
    partition.evicted.ForEachIn(geometry_.FirstHashOf(bucket), geometry_.FirstHashOf(bucket + 1),
                                [&](const auto& entry) { add(entry.key, entry.header); });
    std::ranges::sort(keys);
    keys.erase(std::unique(keys.begin(), keys.end()), keys.end());
    for (const auto& [hash, key] : keys) {
      if (hash < command.version || AddToPage(key, execution.outcome.small_value)) continue;
      execution.outcome.version = hash;
      return Progress::kDone;
    }
    listed += keys.size();
    if (command.flags != 0 && listed >= command.flags) end = bucket + 1;
  }
  execution.outcome.version = geometry_.FirstHashOf(end);
  return Progress::kDone;
}

Progress MemoryBacking::Backup(Execution& execution) {
  execution.outcome.status =
      Error(Code::kInvalidArgument,
            "the server is a cache, with nothing on disk to back up; start it with "
            "--data_dir and --backup_dir");
  return Progress::kDone;
}

}  // namespace leasekv::server
