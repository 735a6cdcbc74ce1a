// The steps of a command on a key, when the disk has every key.

#include "server/engine/disk_backing.h"

namespace leasekv::server {
namespace {

using Kind = Change::Kind;

Record Unexpired(const std::shared_ptr<Image>& image, ServerTime now) {
  return image && image->header().expiry() > now ? &image->header() : nullptr;
}

bool WantsItKept(const proto::Command& command) {
  return command.renews() || command.lease_for > 0ns;
}

void WaitFor(const std::shared_ptr<DiskJob>& job, LockedKey& locked) {
  if (job) job->AddWaiter(locked.waiter());
  locked.state.job = job;  // With none, the command is simply tried again.
}

std::shared_ptr<Image> ImageFor(LockedKey& locked, const Change& change, Record current) {
  const Attributes attributes = locked.AttributesAfter(change);
  if (change.kind != Kind::kPut || !locked.state.upload)
    return ImageAfter(locked.key.bytes, change, attributes, current, locked.execution.value());
  const std::shared_ptr<Image>& image = locked.state.upload->image();
  attributes.ApplyTo(image->header());
  return image;
}

}  // namespace

Backing::Resolved DiskBacking::Resolve(LockedKey& locked) {
  DiskTable::Ref& on_disk = locked.state.on_disk;
  if (!on_disk) on_disk = locked.partition.on_disk.Find(locked.key);
  // A plain set does not depend on what it replaces, and nor does a refusal.
  if (locked.command.is_plain_set() || !locked.state.refusal.ok()) return {.visible = nullptr};
  Resolved resolved{.visible = Visible(locked)};
  if (on_disk && on_disk->last_commit) resolved.pending = Unexpired(on_disk->staged, locked.now);
  return resolved;
}

std::optional<Record> DiskBacking::Visible(const LockedKey& locked) const {
  if (locked.resident() != nullptr) return locked.resident();
  const DiskTable::Ref& on_disk = locked.state.on_disk;
  if (!on_disk || !on_disk->stored) return std::nullopt;
  const std::shared_ptr<Image>& image = *on_disk->stored;
  if (!image || Unexpired(image, locked.now) != nullptr) return Unexpired(image, locked.now);
  // After a miss the value must not return, by a touch under way or by a restart. No later server
  // answers before the store's clock is a trust term past its last recorded reading.
  if (on_disk->last_commit || locked.partition.unsynced.contains(locked.key.hash) ||
      image->header().expiry() - trust_term_ > disk_.recorded_time())
    return std::nullopt;
  return nullptr;
}

Status DiskBacking::Await(LockedKey& locked) {
  Partition& partition = locked.partition;
  DiskTable::Ref& on_disk = locked.state.on_disk;
  if (!on_disk) on_disk = partition.on_disk.Insert(locked.key);
  if (on_disk->last_commit) {
    WaitFor(on_disk->last_commit, locked);
    return {};
  }
  if (on_disk->stored && partition.unsynced.contains(locked.key.hash)) {
    return Error(Code::kStorageError,
                 "the key's TTL has ended, unless a write whose sync failed has renewed it; "
                 "check the disk, and restart the server");
  }
  on_disk->wanted_in_memory |= locked.command.Is(proto::kFetches) && WantsItKept(locked.command);
  const bool may_load = partition.wipes == 0 && !(on_disk->awaited_bytes > 0 && loads_.used_up());
  if (!on_disk->load && !on_disk->stored && may_load)
    LEASEKV_RETURN_IF_ERROR(StartLoad(partition, on_disk));
  WaitFor(on_disk->load, locked);
  return {};
}

void DiskBacking::Promote(LockedKey& locked, Record current) {
  if (!WantsItKept(locked.command)) return;
  locked.partition.policy->OnMiss(locked.key.hash);
  locked.store.Put(locked.key, current->value(), Attributes::Of(*current), /*keep_old=*/false,
                   locked.now);
  locked.block = locked.store.Find(locked.key);
  locked.is_just_stored = true;
}

std::shared_ptr<HeldValue> DiskBacking::Hold(LockedKey& locked, Record current) {
  const KeyOnDisk& on_disk = *locked.state.on_disk;
  const bool is_staged = on_disk.staged && current == &on_disk.staged->header();
  const std::shared_ptr<Image>& image = is_staged ? on_disk.staged : *on_disk.stored;
  return image->ChargeTo(loads_) ? image : nullptr;
}

// From here until the write is published, Engine::GrantReadLease grants nothing on the key.
Result<Backing::Committed> DiskBacking::Commit(LockedKey& locked, const Change& change,
                                               Record current) {
  Execution::State& state = locked.state;
  if (change.kind == Kind::kAppend || change.kind == Kind::kPrepend)
    LEASEKV_RETURN_IF_ERROR(CheckSize(current->value_size() + locked.execution.value_size()));
  if (!state.on_disk) state.on_disk = locked.partition.on_disk.Insert(locked.key);
  const std::shared_ptr<Image> image = ImageFor(locked, change, current);
  LEASEKV_RETURN_IF_ERROR(
      StartCommit(locked.partition, state.on_disk, image, locked.command.lease_for));
  state.upload.reset();
  state.owns_job = true;
  WaitFor(state.on_disk->last_commit, locked);
  return Committed{Committed::State::kQueued, image ? &image->header() : nullptr};
}

Status DiskBacking::CheckSize(uint64_t value_size) const {
  if (value_size <= layout_.max_heap_value_bytes()) return {};
  return Error(Code::kNoRoom, "a value of ", FormatSize(value_size), " is over the ",
               FormatSize(layout_.max_heap_value_bytes()),
               " that this server's memory allows; split it, or give the server more --memory");
}

Progress DiskBacking::Reserve(LockedKey& locked) {
  const uint64_t size = locked.execution.value_size();
  locked.state.refusal = CheckSize(size);
  if (!locked.state.refusal.ok()) return Progress::kDone;
  if (uploads_.used_up()) return Progress::kWaiting;
  locked.state.upload = std::make_unique<Upload>(
      std::make_shared<Image>(locked.key.bytes, size, uploads_.Take(size)));
  return Progress::kDone;
}

}  // namespace leasekv::server
