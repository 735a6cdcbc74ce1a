#pragma once

#include <condition_variable>
#include <deque>
#include <optional>
#include <set>
#include <thread>

#include "server/durable/disk_space.h"
#include "server/durable/expiry_filter.h"

namespace leasekv::server {

// A thread that frees disk space after the store is flushed, and when little space is left. RocksDB
// compacts only as writes arrive, and a full disk takes none. Each step here fits in DiskSpace's
// reserve. This class also turns RocksDB's automatic compactions on and off.
class Reclaimer {
 public:
  // The database's listener sets `compaction_failed` when a compaction runs out of space.
  Reclaimer(rocksdb::DB& db, DiskSpace& space, const FileSizes& sizes, ExpiryFilter& filter,
            std::atomic<bool>& compaction_failed);
  ~Reclaimer();

  // Call these after the write has succeeded.
  void NoteDeleted(std::string stored_key);
  void NoteExpiry(Duration end) { search_.NoteExpiry(end); }
  void NoteWritten(const rocksdb::WriteBatch& batch);
  void Wake();

  // Delays the writer while space is being reclaimed, so that the remaining room lasts until then.
  void Throttle(uint64_t value_bytes);

 private:
  using SteadyClock = std::chrono::steady_clock;

  void Run();
  bool Step();
  bool IsShortOfRoom() const { return space_.room() < std::max(space_.low_room(), wanted_); }
  bool MergeLevels();
  std::optional<size_t> TakeRangeWithMostDeletes(const std::vector<std::string>& ends);
  bool CompactRange(rocksdb::Slice first, rocksdb::Slice last,
                    rocksdb::BottommostLevelCompaction last_level);
  bool DropExpired();
  bool EmptyBlobFiles();
  double AffordableBlobShare() const;
  void Configure(bool automatic, double blob_share);

  rocksdb::DB& db_;
  DiskSpace& space_;
  const FileSizes sizes_;
  ExpiryFilter& filter_;
  std::atomic<bool>& compaction_failed_;
  ExpirySearch search_{filter_.time()};

  // What has been written since the last MergeLevels. `deleted_` starts as true, because the
  // previous server may have left deletes that are not yet merged.
  std::atomic<bool> deleted_ = true;
  std::atomic<bool> flushed_ = false;
  std::atomic<int64_t> written_bytes_ = 0;

  // Only the reclaimer's thread uses these.
  int64_t wanted_ = 0;
  std::set<uint64_t> tried_blob_files_;  // Not tried again until the next MergeLevels.
  SteadyClock::time_point next_retry_;
  std::optional<std::pair<bool, double>> configured_;

  std::mutex mutex_;
  std::condition_variable wakeup_;
  bool woken_ = true;
  std::deque<std::string> deleted_keys_;  // The latest deletes whose range is not yet compacted.
  std::atomic<bool> busy_ = false;
  std::atomic<bool> stopping_ = false;
  std::thread thread_;
};

}  // namespace leasekv::server
