// The jobs that a DiskBacking gives the disk, and what follows when they end.

#include <thread>

#include "server/engine/disk_backing.h"

namespace leasekv::server {
namespace {

// What a write's bookkeeping takes, beside its key and value.
constexpr uint64_t kCommitOverheadBytes = 512;

constexpr size_t kLargestCopyUnderLock = 256 * kKiB;

struct CommitJob : DiskJob {
  Partition* partition;
  DiskTable::Ref key;
  std::shared_ptr<Image> image;
  Duration lease_for{0};
};

std::shared_ptr<CommitJob> MakeCommit(Partition& partition, const DiskTable::Ref& key,
                                      const std::shared_ptr<Image>& image, ByteBudget& budget) {
  auto commit = std::make_shared<CommitJob>();
  commit->partition = &partition;
  commit->key = key;
  commit->image = image;
  commit->share =
      budget.Take(kCommitOverheadBytes + key->name.size() + (image ? image->bytes().size() : 0));
  return commit;
}

Disk::Write WriteFor(const std::shared_ptr<CommitJob>& commit) {
  Disk::Write write{.key = commit->key->name, .wake = [commit] { commit->WakeWaiters(); }};
  if (const std::shared_ptr<Image>& image = commit->image)
    write.record = {Attributes::Of(image->header()), image->header().value()};
  return write;
}

// The disk has accepted it.
void Stage(const std::shared_ptr<CommitJob>& commit) {
  commit->key->load.reset();
  commit->key->last_commit = commit;
  commit->key->staged = commit->image;
}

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
  const Block record = store.Find(key);
  if (resident) {
    commit.entry = store.EntryFor(record, key.hash);
    return partition.Promise(record, key.hash, commit.lease_for);
  }
  if (record != kNoBlock) store.Remove(record);
  return commit.image ? partition.Promise(kNoBlock, key.hash, commit.lease_for) : Status();
}

void EndCommit(CommitJob& commit, const Status& written, Status outcome) {
  Partition& partition = *commit.partition;
  if (written.code() == Code::kUnknownOutcome) partition.unsynced.insert(commit.key->hash);
  if (written.ok()) {
    if (!partition.unsynced.empty()) partition.unsynced.clear();
    commit.key->stored = commit.image;
    commit.key->stored_since = partition.now;
    partition.holders.Notify(commit.key->hash, Notice::kChanged);
  }
  if (commit.key->last_commit.get() == &commit) {
    commit.key->last_commit.reset();
    commit.key->staged.reset();
  }
  partition.on_disk.Release(commit.key);
  commit.image.reset();
  commit.share.reset();
  commit.Settle(std::move(outcome));
}

void OnCommit(CommitJob& commit, const Status& written) {
  std::unique_lock lock(commit.partition->mutex);
  EndCommit(commit, written, written.ok() ? Publish(*commit.partition, lock, commit) : written);
}

void OnCommitTogether(std::span<const std::shared_ptr<CommitJob>> commits, const Status& written) {
  std::vector<Edit> edits;
  std::vector<Partition*> partitions;
  for (const auto& commit : commits) {
    edits.push_back({commit->partition, commit->key->key(), commit->image});
    partitions.push_back(commit->partition);
  }
  const PartitionLocks locks(std::move(partitions));
  // With no room, the old records go too. A reader that finds none asks the server.
  if (written.ok() && PublishTogether(edits) != Store::Room::kFound) {
    for (Edit& edit : edits) edit.image.reset();
    PublishTogether(edits);
  }
  for (const auto& commit : commits) EndCommit(*commit, written, written);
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
                                const std::shared_ptr<Image>& image, Duration lease_for) {
  const std::shared_ptr<CommitJob> commit = MakeCommit(partition, key, image, commits_);
  commit->lease_for = lease_for;
  Disk::Write write = WriteFor(commit);
  write.done = [job = commit.get()](const Status& written) { OnCommit(*job, written); };
  LEASEKV_RETURN_IF_ERROR(disk_.Commit({&write, 1}));
  Stage(commit);
  return {};
}

Result<Backing::Committed::State> DiskBacking::CommitTogether(std::span<const Edit> edits,
                                                              Execution& execution) {
  const auto is_being_wiped = [](const Edit& edit) { return edit.partition->wipes > 0; };
  if (commits_.used_up() || std::ranges::any_of(edits, is_being_wiped))
    return Committed::State::kNotYet;
  std::vector<std::shared_ptr<CommitJob>> commits;
  std::vector<Disk::Write> writes;
  for (const Edit& edit : edits) {
    DiskTable& table = edit.partition->on_disk;
    DiskTable::Ref key = table.Find(edit.key);
    if (!key) key = table.Insert(edit.key);
    commits.push_back(MakeCommit(*edit.partition, key, edit.image, commits_));
    writes.push_back(WriteFor(commits.back()));
  }
  writes.back().done = [commits](const Status& written) { OnCommitTogether(commits, written); };
  LEASEKV_RETURN_IF_ERROR(disk_.Commit(writes));
  std::ranges::for_each(commits, Stage);
  commits.back()->AddWaiter(execution.origin().mailbox);
  StateOf(execution).job = commits.back();
  StateOf(execution).owns_job = true;
  return Committed::State::kQueued;
}

Progress DiskBacking::Flush(Execution& execution) {
  for (const auto& partition : partitions_) {
    const std::lock_guard lock(partition->mutex);
    ++partition->wipes;
  }
  return RunAlone(execution, [&](const std::shared_ptr<DiskJob>& job) {
    const proto::Databases databases = execution.command().databases();
    const proto::Databases none(0);
    Disk::Write write{.databases = databases};
    // The claim keeps read leases from being granted.
    write.done = [=, this, claim = StateOf(execution).claim](const Status& wiped) {
      EndFlush(wiped.ok() ? databases : none);
      job->Finish(wiped);
    };
    Status accepted = disk_.Commit({&write, 1});
    accepted.ok() ? disk_.Dispatch() : EndFlush(none);
    return accepted;
  });
}

void DiskBacking::EndFlush(proto::Databases wiped) {
  for (size_t number = 0; number < partitions_.size(); ++number) {
    Partition& partition = *partitions_[number];
    const auto locked = [&partition](auto step) {
      const std::lock_guard lock(partition.mutex);
      step();
    };
    if (wiped.bits() != 0) {
      locked([&] { partition.on_disk.ForgetAll(); });
      const uint64_t end = (number + 1) * layout_.buckets;
      for (uint64_t bucket = number * layout_.buckets; bucket < end;) {
        locked([&] { bucket = partition.store.ClearSomeBuckets(bucket, end, wiped); });
      }
      locked([&] { partition.holders.NotifyOfFlush(); });
    }
    locked([&] { --partition.wipes; });
  }
}

Progress DiskBacking::ListKeys(Execution& execution, ServerTime /*now*/) {
  return RunAlone(execution, [&](const std::shared_ptr<DiskJob>& job) {
    return disk_.List(std::string(execution.command().key), execution.command().databases(),
                      std::string(execution.command().value), [job](Result<Disk::Page> page) {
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
