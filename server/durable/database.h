#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <span>

#include "server/durable/directory.h"
#include "server/durable/options.h"
#include "server/durable/stored_format.h"
#include "server/engine/disk.h"
#include "server/service_manager.h"

namespace rocksdb {
class DB;
class Status;
class WriteBatch;
}  // namespace rocksdb

namespace leasekv::server {

class Reclaimer;

// Stores the records in RocksDB. Calls block. One thread may write, while any others read.
class Database {
 public:
  using Now = std::function<ServerTime()>;

  static Result<std::unique_ptr<Database>> Open(DataDirectory directory, const DiskOptions& options,
                                                Now now);
  ~Database();

  void Read(std::string_view key, const std::function<void(const Disk::Found&)>& done);
  Result<Disk::Page> List(std::string_view prefix, proto::Databases databases,
                          std::string_view after);
  Status Checkpoint(const std::filesystem::path& path);

  // Applies all of `writes` or none. With `record_time`, also stores the clock and syncs, in any
  // sync mode. The clock is recorded even if the writes fail, provided the disk can overwrite a
  // page.
  //
  // It may call `on_safe` once the writes are synced, and then succeeds. Reads see them from that
  // call on, and their keys and values are not used again.
  Status Write(std::span<const Disk::Write> writes, bool record_time,
               const std::function<void()>& on_safe = {});
  ServerTime recorded_time() const { return recorded_time_; }

  // Reserves disk space for `write`, which must then be passed to Write. A nearly full disk admits
  // only deletes.
  Status Admit(std::span<const Disk::Write> writes);

  // After a failure, writes are refused. TryToResume allows them again if the disk was only full.
  Status Writable() const;
  void TryToResume();

  proto::Stats Stats() const;

  // The store's clock when this server started, and how far that is past the last reading that a
  // previous server recorded. A new store has no downtime.
  Duration clock_at_start() const { return store_time_at_start_; }
  std::optional<Duration> downtime() const { return downtime_; }

 private:
  class Listener;
  struct Parts;

  Database(DataDirectory directory, const DiskOptions& options, Now now);

  rocksdb::Status OpenRocks();
  void CloseRocks();
  Status StartClock();
  void StartCompacting();
  stored::ClockReading ClockAt(ServerTime now) const;
  void NoteRecorded(ServerTime now);
  Status CheckExpiry(std::string_view bytes) const;
  Status WriteToLog(rocksdb::WriteBatch& batch, bool sync, std::function<void()> on_synced);
  bool NoteSynced(std::optional<uint64_t> sequence,
                  const std::optional<stored::ClockReading>& clock);
  // Keeps TryToResume from closing the database during a read. The writing thread needs no lock.
  Result<std::shared_lock<std::shared_mutex>> LockForReading() const;
  void MeasureSizes();
  void Add(const Disk::Write& write, rocksdb::WriteBatch& batch) const;
  std::optional<Disk::Record> Decode(std::string_view bytes) const;
  void NoteWritten(std::span<const Disk::Write> writes, std::span<const std::string> deleted,
                   const rocksdb::WriteBatch& batch);
  void FlushIfDue(const rocksdb::WriteBatch& batch);
  uint64_t Property(const std::string& name) const;
  Status ReadFailure(const rocksdb::Status& cause);
  void StopWrites(const rocksdb::Status& cause);

  DataDirectory directory_;
  const DiskOptions options_;
  const Now now_;
  std::optional<Duration> downtime_;
  std::atomic<Duration> store_time_at_start_;
  std::atomic<ServerTime> recorded_time_;
  std::atomic<Duration> recorded_store_time_;
  std::atomic<bool> clock_is_stuck_ = false;  // The last attempt to record it failed.
  bool started_ = false;
  StartProgress progress_;

  ServerTime next_flush_;

  mutable std::mutex mutex_;
  Status refusal_;
  std::atomic<bool> lacks_space_ = false;
  ServerTime last_resumed_ = ServerTime(-1h);
  Duration resume_pause_{0};

  std::atomic<uint64_t> reads_ = 0;
  std::atomic<uint64_t> syncs_ = 0;
  std::atomic<uint64_t> errors_ = 0;
  std::atomic<uint64_t> table_bytes_ = 0;
  std::atomic<uint64_t> memory_bytes_ = 0;

  const std::unique_ptr<Parts> parts_;
  // Holds back new readers while a write is answered early, and so that TryToResume is not starved.
  mutable std::mutex turnstile_;
  mutable std::shared_mutex handle_mutex_;
  std::unique_ptr<rocksdb::DB> db_;
  std::unique_ptr<Reclaimer> reclaimer_;  // Null while the database is open read-only.
};

}  // namespace leasekv::server
