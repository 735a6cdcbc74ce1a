#include "server/engine/disk_cache_backing.h"

namespace leasekv::server {
namespace {

using proto::Op;
using Room = Store::Room;

constexpr Duration kLongestStall = 2s;
constexpr uint64_t kArenaBytesPerHeapByte = 8;  // For the keys of the evicted records.
constexpr uint64_t kLeastHeapBytes = kMiB;

// The others are decided from the record's header, and replace or remove its value.
bool NeedsValue(const proto::Command& command, size_t value_size) {
  const uint64_t limit = command.modifiers->size_limit;
  if (command.op == Op::kGet && limit != 0 && value_size > limit && command.returns_value())
    return false;
  if (command.op == Op::kExists) return command.lease_for != 0ns;
  if (command.op == Op::kDelete) return command.Has(proto::kInvalidate);
  return command.op != Op::kDropFill && (!command.Is(proto::kStores) || command.extends());
}

}  // namespace

DiskCacheBacking::DiskCacheBacking(const MemoryBacking& memory, CacheDevice& device,
                                   const std::unique_ptr<Ownership>& ownership)
    : MemoryBacking(memory), device_(device), ownership_(ownership) {
  for (const auto& partition : partitions_)
    partition->store.on_evict =
        std::bind_front(&DiskCacheBacking::OnEvict, this, std::ref(*partition));
}

void DiskCacheBacking::OnEvict(Partition& partition, Block victim, uint64_t hash) {
  const proto::RecordHeader& record = partition.records.header(victim);
  if (record.expiry() <= partition.now) return;
  evicted_bytes_ += record.value_size();
  const Key key{record.key(), hash};
  Entry* entry = Find(partition, key);
  // A copy in the oldest quarter of the ring would go sooner than records that were used before it.
  if (entry == nullptr || device_.end() - entry->position > device_.size() / 4 * 3) {
    if (const std::optional<uint64_t> position = Write(partition, victim)) {
      entry = &partition.evicted.Add(key, record, *position);
    } else if (entry == nullptr) {
      ++skipped_;
      return;
    }
  }
  entry->header.marks = record.marks;
  entry->header.lease = record.lease;
  entry->value_hash = partition.store.ValueHashOf(victim);
  entry->parent_hash = partition.store.ParentOf(hash);
}

std::optional<uint64_t> DiskCacheBacking::Write(Partition& partition, Block victim) {
  const std::string_view value = partition.records.header(victim).value();
  if (is_stalled_ || value.size() > device_.size()) return std::nullopt;
  if (!partition.store.IsTooLargeToCopy(victim)) return device_.AppendCopy(value);
  partition.store.PinVictim(victim);
  return device_.Append(value, [&partition, victim] {
    const std::lock_guard lock(partition.mutex);
    partition.store.UnpinVictim(victim);
  });
}

void DiskCacheBacking::Trim(Partition& partition) const {
  partition.evicted.Trim(device_.end() - std::min(device_.end(), device_.size()),
                         std::max(layout_.arena_bytes / kArenaBytesPerHeapByte, kLeastHeapBytes));
}

// The entry lasts until the next eviction.
DiskCacheBacking::Entry* DiskCacheBacking::Find(Partition& partition, const Key& key) const {
  Trim(partition);
  return partition.evicted.Find(key);
}

Backing::Resolved DiskCacheBacking::Resolve(LockedKey& locked) {
  if (locked.resident() != nullptr) return {.visible = locked.resident()};
  const Entry* const entry = Find(locked.partition, locked.key);
  if (entry == nullptr) return {.visible = nullptr};
  const bool needs_value = NeedsValue(locked.command, entry->header.value_size());
  if (entry->header.expiry() > locked.now && !(needs_value && is_stalled_))
    return needs_value ? Resolved() : Resolved{.visible = &entry->header};
  locked.partition.evicted.Erase(locked.key.hash);
  return {.visible = nullptr};
}

Result<Backing::Committed> DiskCacheBacking::Commit(LockedKey& locked, const Change& change,
                                                    Record current) {
  Result<Committed> committed = MemoryBacking::Commit(locked, change, current);
  // Only now, since making room may have evicted the key's old record.
  if (committed.ok() && committed->state == Committed::State::kVisible)
    locked.partition.evicted.Erase(locked.key.hash);
  return committed;
}

// With no job to wait for, the command is simply tried again.
Status DiskCacheBacking::Await(LockedKey& locked) {
  Partition& partition = locked.partition;
  Entry* entry = partition.evicted.Find(locked.key);
  if (!entry->load) {
    const auto [room, block] = ReserveForLoad(locked, entry->header.value_size());
    // An upload that waited for room might be waiting for its own pin.
    if (room == Room::kWait && locked.reserved_upload() != nullptr) return NoRoom(locked);
    if (room == Room::kNever) partition.evicted.Erase(locked.key.hash);
    if (room != Room::kFound) return {};
    entry = Find(partition, locked.key);
    if (entry == nullptr) {
      locked.store.Unpin(block);
      return {};
    }
    entry->load = std::make_shared<DiskJob>();
    device_.Read(entry->position, partition.records.value(block),
                 [this, &partition, place = block, hash = entry->hash, job = entry->load] {
                   OnLoad(partition, place, hash, *job);
                 });
  }
  entry->load->AddWaiter(locked.waiter());
  locked.state.job = entry->load;
  return {};
}

Store::Allocation DiskCacheBacking::ReserveForLoad(LockedKey& locked, size_t value_size) const {
  // A long append has had its turn, and its own pin may have used up the budget.
  if (locked.reserved_upload() != nullptr)
    return locked.store.ReserveOutOfTurn(locked.key, value_size, /*keep_old=*/false, locked.now);
  constexpr int kStepsPerTry = 16;  // A try comes only once a millisecond.
  Store::Allocation allocation{Room::kWait};
  locked.TakeTurn(value_size, [&] {
    for (int step = 0; step < kStepsPerTry; ++step) {
      if (!locked.store.PrepareRoom(locked.key, value_size, /*keep_old=*/false, locked.now))
        continue;
      allocation = locked.store.Reserve(locked.key, value_size, /*keep_old=*/false, locked.now);
      break;
    }
    return !allocation.must_wait();
  });
  return allocation;
}

void DiskCacheBacking::OnLoad(Partition& partition, Block block, uint64_t hash, DiskJob& job) {
  Store& store = partition.store;
  const uint64_t value_hash = store.WriteChecksums(partition.records.value(block));
  const Key key{partition.records.header(block).key(), hash};
  const std::lock_guard lock(partition.mutex);
  ++loads_;
  // A write, a flush or a handover has erased the entry, and with it the claim to this value.
  if (Entry* entry = Find(partition, key); entry != nullptr && entry->load.get() == &job) {
    entry->load.reset();
    const uint64_t parent_hash = entry->parent_hash;
    const bool is_intact = (value_hash | 1) == entry->value_hash;
    failed_loads_ += is_intact ? 0 : 1;
    if (is_intact && store.Publish(block, key, value_hash, Attributes::Of(entry->header),
                                   partition.now) == Room::kFound) {
      if (parent_hash != 0) store.Follow(hash, parent_hash);
      const size_t shard = cluster::ShardOf(key.bytes);
      if (ownership_ && ownership_->state(shard) != Ownership::State::kOwned)
        partition.leaving.Add(shard, hash, store);
    } else {
      partition.evicted.Erase(hash);
    }
  }
  store.Unpin(block);
  job.Finish({});
}

Progress DiskCacheBacking::Resume(Execution& execution) {
  Execution::State& state = StateOf(execution);
  if (!state.job->done) return Progress::kWaiting;
  state.job.reset();
  state.has_loaded = true;
  return Progress::kPartial;
}

void DiskCacheBacking::Tick(Partition& partition, ServerTime now) {
  const uint64_t written = device_.written();
  if (std::exchange(last_written_, written) != written || written == device_.end())
    last_progress_ = now;
  is_stalled_ = now - last_progress_ > kLongestStall;
  if (is_stalled_) partition.store.StopAwaitingVictims();
  Trim(partition);
}

void DiskCacheBacking::AddStats(proto::Stats& stats) const {
  const auto add = [&](const char* name, uint64_t value) {
    stats[StrCat("cache_dir_", name)] += static_cast<double>(value);
  };
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    add("records", partition->evicted.size());
    add("bytes", partition->evicted.value_bytes());
  }
  add("evicted_bytes", evicted_bytes_);
  add("written_bytes", device_.written());
  add("skipped", skipped_);
  add("reads", loads_);
  add("errors", device_.errors() + failed_loads_);
}

}  // namespace leasekv::server
