#include "server/durable/threaded_disk.h"

#include <glog/logging.h>

namespace leasekv::server {
namespace {

constexpr size_t kReaders = 8;
constexpr size_t kMaxWaitingReads = 65'536;
constexpr size_t kMaxWaitingLists = 256;

Status Accepted(bool posted) {
  if (posted) return {};
  return Error(Code::kStorageError,
               "the disk is too far behind; send fewer requests, or give the server more --memory");
}

}  // namespace

ThreadedDisk::ThreadedDisk(std::unique_ptr<Database> database, std::optional<BackupFolder> backups,
                           Duration tick)
    : database_(std::move(database)),
      backups_(std::move(backups)),
      tick_(tick),
      readers_("leasekv-load", kReaders, kMaxWaitingReads),
      lister_("leasekv-list", 1, kMaxWaitingLists),
      archiver_("leasekv-backup", 1, 1),
      committer_([this] { RunCommitter(); }) {}

ThreadedDisk::~ThreadedDisk() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wakeup_.notify_one();
  committer_.join();
}

Status ThreadedDisk::Read(std::string_view key, std::function<void(const Found&)> done) {
  return Accepted(
      readers_.TryPost([this, key, done = std::move(done)] { database_->Read(key, done); }));
}

Status ThreadedDisk::Commit(std::span<Write> writes) {
  LEASEKV_RETURN_IF_ERROR(database_->Admit(writes));
  const std::lock_guard lock(mutex_);
  std::ranges::move(writes, std::back_inserter(gathered_));
  undispatched_.store(true, std::memory_order_relaxed);
  return {};
}

void ThreadedDisk::Dispatch() {
  if (!undispatched_.load(std::memory_order_relaxed)) return;
  {
    const std::lock_guard lock(mutex_);
    dispatched_ = true;
    undispatched_.store(false, std::memory_order_relaxed);
  }
  wakeup_.notify_one();
}

void ThreadedDisk::RunCommitter() {
  pthread_setname_np(pthread_self(), "leasekv-commit");
  using SteadyClock = std::chrono::steady_clock;
  auto next_tick = SteadyClock::now() + tick_;
  std::vector<Write> group;
  for (bool stop = false; !stop; group.clear()) {
    {
      std::unique_lock lock(mutex_);
      wakeup_.wait_until(lock, next_tick, [this] { return dispatched_ || stopping_; });
      group.swap(gathered_);
      dispatched_ = false;
      stop = stopping_;
    }
    const auto now = SteadyClock::now();
    const bool ticks = now >= next_tick;
    if (ticks) next_tick = now + tick_;
    if (group.empty() && !ticks) continue;
    bool answered = false;
    const auto answer = [&](const Status& status) {
      if (std::exchange(answered, true)) return;
      for (const Write& write : group) write.done(status);
      for (const Write& write : group) write.wake();
    };
    const Status written = database_->Write(group, /*record_time=*/ticks, [&] { answer({}); });
    answer(written);
    // Resume only after an empty group, when no queued write can depend on a failed one.
    if (!written.ok() && group.empty()) database_->TryToResume();
  }
}

Status ThreadedDisk::List(std::string prefix, proto::Databases databases, std::string after,
                          std::function<void(Result<Page>)> done) {
  return Accepted(lister_.TryPost(
      [this, prefix = std::move(prefix), databases, after = std::move(after),
       done = std::move(done)] { done(database_->List(prefix, databases, after)); }));
}

Status ThreadedDisk::Backup(std::string name, std::function<void(const Status&)> done) {
  if (!backups_) {
    return Error(Code::kInvalidArgument,
                 "the server has no folder for backups; start it with --backup_dir");
  }
  if (backing_up_.exchange(true)) {
    return Error(Code::kUnavailable, "a backup is under way; try again when it has ended");
  }
  return Accepted(archiver_.TryPost([this, name = std::move(name), done = std::move(done)] {
    const Status made =
        backups_->Add(name, [this](const auto& path) { return database_->Checkpoint(path); });
    LOG(INFO) << "backup " << Quote(name) << ": " << made.ToString();
    backing_up_ = false;
    done(made);
  }));
}

}  // namespace leasekv::server
