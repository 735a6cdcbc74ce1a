#pragma once

#include <rocksdb/db.h>

#include <atomic>
#include <mutex>

#include "common/result.h"
#include "server/durable/tuning.h"

namespace leasekv::server {

// Shares out the disk's free space, so that the store never fills it. Any thread may call it.
//
// Deletes may use all of it. Compaction leaves enough to log deletes and turn the logs into tables.
// New values also leave enough for the largest compaction that gives space back.
class DiskSpace {
 public:
  DiskSpace(rocksdb::Env& env, std::string folder, const FileSizes& sizes);

  // Claims room for a record of this size. Settle must follow, whether it was written or not.
  Status Admit(uint64_t record_bytes);
  // `admitted_bytes` is the sum of such sizes. Returns whether it is time to measure again.
  bool Settle(uint64_t admitted_bytes, uint64_t logged_bytes);

  void Measure(rocksdb::DB& db);
  uint64_t FreeBytes() const;

  // Whether a compaction may write this much more.
  bool MayCompact(uint64_t bytes);

  int64_t room() const { return unclaimed_ - claimed_; }  // For new values.
  bool TakesValues() const { return room() > last_refused_; }
  int64_t low_room() const { return low_room_; }  // With less, garbage is worth a compaction.
  bool DeletesAreShortOfRoom() const { return FreeBytes() < KeptForDeletes(); }
  bool FitsTheLogAsTables() const { return FreeBytes() > unflushed_ + kMiB; }
  // What a compaction of blobs may write.
  int64_t room_for_blobs() const { return room() + static_cast<int64_t>(sizes_.blob_file()); }
  // The most room that a refused write has asked for since the last call.
  int64_t TakeWanted() { return wanted_.exchange(0); }

 private:
  uint64_t KeptForDeletes() const { return unflushed_ + for_deletes_; }
  uint64_t BytesInTablesAndBlobs() const;

  rocksdb::Env& env_;
  const std::string folder_;
  const FileSizes sizes_;
  const uint64_t margin_;  // For the logs of deletes, and RocksDB's small files.

  std::mutex mutex_;  // Keeps a write from falling between a measurement and its result.
  uint64_t logged_since_measured_ = 0;
  std::atomic<int64_t> unclaimed_ = 0;
  std::atomic<int64_t> claimed_ = 0;
  std::atomic<uint64_t> unflushed_ = 0;
  std::atomic<uint64_t> for_deletes_ = 0;
  std::atomic<uint64_t> reserve_ = 0;
  std::atomic<int64_t> low_room_ = 1;
  std::atomic<int64_t> last_refused_ = 0;  // Zero if the last write was admitted.
  std::atomic<int64_t> wanted_ = 0;
};

}  // namespace leasekv::server
