#pragma once

#include "server/durable/database.h"
#include "server/job_pool.h"

namespace leasekv::server {

// Keeps a Database's blocking calls off the threads that serve requests. One thread commits writes
// in groups: those that arrive during one sync form the next group.
class ThreadedDisk final : public Disk {
 public:
  // The clock is recorded every `tick`.
  ThreadedDisk(std::unique_ptr<Database> database, std::optional<BackupFolder> backups,
               Duration tick);
  ~ThreadedDisk() override;

  Status Read(std::string_view key, std::function<void(const Found&)> done) override;
  Status Commit(std::span<Write> writes) override;
  void Dispatch() override;
  Status List(std::string prefix, proto::Databases databases, std::string after,
              std::function<void(Result<Page>)> done) override;
  Status Backup(std::string name, std::function<void(const Status&)> done) override;
  ServerTime recorded_time() const override { return database_->recorded_time(); }
  void AddStats(proto::Stats& stats) const override { stats.merge(database_->Stats()); }

 private:
  void RunCommitter();

  const std::unique_ptr<Database> database_;
  const std::optional<BackupFolder> backups_;
  const Duration tick_;

  std::mutex mutex_;
  std::condition_variable wakeup_;
  std::vector<Write> gathered_;
  std::atomic<bool> undispatched_ = false;
  bool dispatched_ = false;
  bool stopping_ = false;
  std::atomic<bool> backing_up_ = false;

  JobPool readers_;
  JobPool lister_;
  JobPool archiver_;
  std::thread committer_;
};

}  // namespace leasekv::server
