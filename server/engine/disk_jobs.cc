// The jobs that a DiskBacking gives the disk, and what follows when they end.

#include <thread>

#include "server/engine/disk_backing.h"

namespace leasekv::server {
namespace {

// What a write's bookkeeping takes, beside its key and value.
constexpr uint64_t kCommitOverheadBytes = 512;

constexpr size_t kLargestCopyUnderLock = 256 * kKiB;

struct CommitJob : DiskJob {
  DiskTable::Ref key;
  std::shared_ptr<Image> image;
  Duration lease_for;
};

// Puts a record in the store, if there is room, and if it is `still_wanted` once it is copied. The
// lock is given up while a large value is copied and hashed, so the partition's other keys go on.
template <typename StillWanted>
bool MakeResident(Partition& partition, std::unique_lock<std::mutex>& lock, const Key& key,
                  const proto::RecordHeader& record, StillWanted still_wanted) {
  Store& store = partition.store;
  const std::string_view value = record.value();
  if (value.size() <= kLargestCopyUnderLock) {
    return store.Put(key, value, Attributes::Of(record), /*keep_old=*/false, partition.now) ==
           Store::Room::kFound;
  }
  while (!store.PrepareRoom(key, value.size(), /*keep_old=*/false, partition.now)) {
    lock.unlock();
    std::this_thread::yield();
    lock.lock();
  }
  const auto [room, block] = store.Reserve(key, value.size(), /*keep_old=*/false, partition.now);
  if (room != Store::Room::kFound) return false;
  const std::span<char> place = store.records().value(block);
  lock.unlock();
  CopyTo(place.data(), value);
  const uint64_t value_hash = store.WriteChecksums(place);
  lock.lock();
  const bool published =
      still_wanted() && store.Publish(block, key, value_hash, Attributes::Of(record),
                                      partition.now) == Store::Room::kFound;
  store.Unpin(block);
  return published;
}

// A value that finds no room in the store is read from the disk when it is wanted.
Status Publish(Partition& partition, std::unique_lock<std::mutex>& lock, CommitJob& commit) {
  Store& store = partition.store;
  const Key key = commit.key->key();
  // Nothing else writes the key meanwhile: commits and flushes end in order, on one thread.
  const bool resident = commit.image && MakeResident(partition, lock, key, commit.image->header(),
                                                     [] { return true; });
  commit.key->stored = commit.image;
  commit.key->stored_since = partition.now;
  const Block record = store.Find(key);
  if (resident) {
    commit.entry = store.EntryFor(record, key.hash);
    return partition.Promise(record, key.hash, commit.lease_for);
  }
  if (record != kNoBlock) store.Remove(record);
  return commit.image ? partition.Promise(kNoBlock, key.hash, commit.lease_for) : Status();
}

void OnCommit(Partition& partition, CommitJob& commit, const Status& written) {
  std::unique_lock lock(partition.mutex);
  if (written.code() == Code::kUnknownOutcome) partition.unsynced.insert(commit.key->hash);
  if (written.ok() && !partition.unsynced.empty()) partition.unsynced.clear();
  Status outcome = written.ok() ? Publish(partition, lock, commit) : written;
  if (commit.key->last_commit.get() == &commit) {
    commit.key->last_commit.reset();
    commit.key->staged.reset();
  }
  partition.on_disk.Release(commit.key);
  commit.image.reset();
  commit.share.reset();
  commit.Settle(std::move(outcome));
}

}  // namespace

Progress DiskBacking::RunAlone(
    Execution& execution, const std::function<Status(const std::shared_ptr<DiskJob>&)>& start) {
  const auto job = std::make_shared<DiskJob>();
  job->AddWaiter(execution.origin().mailbox);
  execution.outcome.status = start(job);
  if (!execution.outcome.status.ok()) return Progress::kDone;
  StateOf(execution).job = job;
  StateOf(execution).owns_job = true;
  return Progress::kWaiting;
}

Progress DiskBacking::Resume(Execution& execution) {
  Execution::State& state = StateOf(execution);
  if (!state.job->done) return Progress::kWaiting;
  const std::shared_ptr<DiskJob> job = std::move(state.job);
  if (!state.owns_job && (!job->is_load || job->status.ok())) return Progress::kPartial;
  Outcome& outcome = execution.outcome;
  outcome.status = job->status;
  outcome.entry = job->entry;
  if (execution.command().op == proto::Op::kListKeys) {
    outcome.small_value = std::move(job->page.keys);
    outcome.version = job->page.last ? 0 : 1;
  }
  return Progress::kDone;
}

Status DiskBacking::StartLoad(Partition& partition, const DiskTable::Ref& key) {
  auto job = std::make_shared<DiskJob>();
  job->is_load = true;
  if (key->awaited_bytes > 0) job->share = loads_.Take(key->awaited_bytes);
  LEASEKV_RETURN_IF_ERROR(
      disk_.Read(key->name, [this, &partition, held = key, job](const Disk::Found& found) mutable {
        OnLoad(partition, held, *job, found);
      }));
  key->load = std::move(job);
  return {};
}

void DiskBacking::OnLoad(Partition& partition, DiskTable::Ref& key, DiskJob& job,
                         const Disk::Found& found) {
  const Disk::Record* record = found.ok() && *found ? &**found : nullptr;
  const bool large = record != nullptr && record->value.size() > proto::kMaxReplyBody;
  const bool put_off = large && !job.share && loads_.used_up();
  std::shared_ptr<Image> image;
  if (record != nullptr && !put_off) {
    const size_t size = record->value.size();
    image = std::make_shared<Image>(key->name, size, large ? loads_.Take(size) : nullptr);
    record->attributes.ApplyTo(image->header());
    CopyTo(image->bytes().data(), record->value);
  }

  std::unique_lock lock(partition.mutex);
  const auto is_current = [&] { return key->load.get() == &job; };
  // The command that gets a smaller record puts it in the store itself.
  if (image && image->bytes().size() > kLargestCopyUnderLock && is_current() &&
      std::exchange(key->wanted_in_memory, false) && image->header().expiry() > partition.now) {
    partition.policy->OnMiss(key->hash);
    MakeResident(partition, lock, key->key(), image->header(), is_current);
  }
  if (is_current()) {
    key->load.reset();
    key->awaited_bytes = put_off ? record->value.size() : 0;
    if (found.ok() && !put_off) {
      key->stored = std::move(image);
      key->stored_since = partition.now;
    }
  }
  partition.on_disk.Release(key);
  job.share.reset();
  job.Finish(found.status());
}

Status DiskBacking::StartCommit(Partition& partition, const DiskTable::Ref& key,
                                std::shared_ptr<Image> image, Duration lease_for) {
  auto commit = std::make_shared<CommitJob>();
  commit->key = key;
  commit->image = image;
  commit->lease_for = lease_for;
  commit->share =
      commits_.Take(kCommitOverheadBytes + key->name.size() + (image ? image->bytes().size() : 0));
  Disk::Write write{.key = key->name};
  write.done = [&partition, job = commit.get()](const Status& written) {
    OnCommit(partition, *job, written);
  };
  write.wake = [commit] { commit->WakeWaiters(); };
  if (image) write.record = {Attributes::Of(image->header()), image->header().value()};
  LEASEKV_RETURN_IF_ERROR(disk_.Commit(std::move(write)));
  key->load.reset();
  key->last_commit = std::move(commit);
  key->staged = std::move(image);
  return {};
}

Progress DiskBacking::Flush(Execution& execution) {
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    ++partition->wipes;
  }
  return RunAlone(execution, [&](const std::shared_ptr<DiskJob>& job) {
    // The claim keeps read leases from being granted.
    Status accepted =
        disk_.Commit({.done = [this, job, claim = StateOf(execution).claim](const Status& wiped) {
          EndFlush(wiped.ok());
          job->Finish(wiped);
        }});
    accepted.ok() ? disk_.Dispatch() : EndFlush(/*wiped=*/false);
    return accepted;
  });
}

void DiskBacking::EndFlush(bool wiped) {
  for (size_t number = 0; number < partitions_.size(); ++number) {
    Partition& partition = *partitions_[number];
    const auto locked = [&partition](auto step) {
      const std::lock_guard lock(partition.mutex);
      step();
    };
    if (wiped) {
      locked([&] { partition.on_disk.ForgetAll(); });
      const uint64_t end = (number + 1) * layout_.buckets;
      for (uint64_t bucket = number * layout_.buckets; bucket < end;) {
        locked([&] { bucket = partition.store.ClearSomeBuckets(bucket, end); });
      }
    }
    locked([&] { --partition.wipes; });
  }
}

Progress DiskBacking::ListKeys(Execution& execution, ServerTime /*now*/) {
  return RunAlone(execution, [&](const std::shared_ptr<DiskJob>& job) {
    return disk_.List(std::string(execution.command().key), std::string(execution.command().value),
                      [job](Result<Disk::Page> page) {
                        if (page.ok()) job->page = std::move(*page);
                        job->Finish(page.status());
                      });
  });
}

Progress DiskBacking::Backup(Execution& execution) {
  return RunAlone(execution, [&](const std::shared_ptr<DiskJob>& job) {
    return disk_.Backup(std::string(execution.command().key),
                        [job](const Status& made) { job->Finish(made); });
  });
}

void DiskBacking::AddStats(proto::Stats& stats) const {
  stats["transfer_bytes"] += static_cast<double>(uploads_.used() + loads_.used());
  disk_.AddStats(stats);
}

}  // namespace leasekv::server
