#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <span>

#include "server/durable/directory.h"
#include "server/durable/job_pool.h"
#include "server/durable/options.h"
#include "server/engine/disk.h"

namespace rocksdb {
class DB;
class Status;
class WriteBatch;
}  // namespace rocksdb

namespace leasekv::server {

// The records in RocksDB. Its calls block. One thread may write, while any others read.
class Database {
 public:
  using Now = std::function<ServerTime()>;

  static Result<std::unique_ptr<Database>> Open(DataDirectory directory, const DiskOptions& options,
                                                Now now);
  ~Database();

  void Read(std::string_view key, const std::function<void(const Disk::Found&)>& done);
  Result<Disk::Page> List(std::string_view prefix, std::string_view after);
  Status Checkpoint(const std::filesystem::path& path);

  // All or none. With `record_time` the clock goes along, and they are synced in any mode.
  Status Write(std::span<const Disk::Write> writes, bool record_time);
  ServerTime recorded_time() const { return recorded_time_; }

  // Whether a write may be tried. A disk that is nearly full takes only deletes.
  Status Admit(const Disk::Write& write);

  // After a failure, writes are refused. TryToResume ends that if it was for lack of space.
  Status Writable() const;
  void TryToResume();

  proto::Stats Stats() const;

  // What the store's clock read when this server started, and how far that is past the last
  // reading that a former server recorded. The second is none for a new store.
  Duration clock_at_start() const { return store_time_at_start_; }
  std::optional<Duration> downtime() const { return downtime_; }

 private:
  class Listener;
  class ExpiryFilter;

  Database(DataDirectory directory, const DiskOptions& options, Now now);

  rocksdb::Status OpenRocks();
  Status StartClock();
  void StartCompacting();
  // Keeps TryToResume from closing the database. The writing thread needs none.
  Result<std::shared_lock<std::shared_mutex>> Borrow() const;
  void MeasureFreeSpace();
  void MeasureSizes();
  void Add(const Disk::Write& write, rocksdb::WriteBatch& batch) const;
  std::optional<Disk::Record> Decode(std::string_view bytes) const;
  void TidyAfter(const rocksdb::WriteBatch& batch);
  uint64_t Property(const std::string& name) const;
  Status ReadFailure(const rocksdb::Status& cause);
  void StopWrites(const rocksdb::Status& cause);

  DataDirectory directory_;
  const DiskOptions options_;
  const Now now_;
  std::optional<Duration> downtime_;
  std::atomic<Duration> store_time_at_start_;
  std::atomic<ServerTime> recorded_time_;  // Zero until the clock has been read.

  ServerTime next_flush_;

  mutable std::mutex mutex_;
  Status refusal_;
  std::atomic<bool> lacks_space_ = false;
  std::atomic<int64_t> room_ = 0;  // Free bytes beyond the headroom.
  ServerTime last_resumed_ = ServerTime(-1h);
  Duration resume_pause_{0};

  std::atomic<uint64_t> reads_ = 0;
  std::atomic<uint64_t> syncs_ = 0;
  std::atomic<uint64_t> errors_ = 0;
  std::atomic<uint64_t> table_bytes_ = 0;
  std::atomic<uint64_t> memory_bytes_ = 0;

  std::unique_ptr<ExpiryFilter> expiry_filter_;
  mutable std::mutex turnstile_;  // Or readers could starve the one that wants it alone.
  mutable std::shared_mutex handle_mutex_;
  std::unique_ptr<rocksdb::DB> db_;
  std::atomic<bool> closing_ = false;
  JobPool compactor_{"leasekv-compact", /*threads=*/1, /*max_waiting=*/1};
};

}  // namespace leasekv::server
