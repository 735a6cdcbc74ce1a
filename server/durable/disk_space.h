#pragma once

#include <rocksdb/db.h>

#include <atomic>
#include <mutex>

#include "common/result.h"
#include "server/durable/tuning.h"

namespace leasekv::server {

// Budgets the disk's free space, so that the store never fills the disk. Any thread may call it.
//
// Deletes may use all free space. Compaction must leave enough to log deletes and flush the logs
// into tables. New values must also leave enough for the largest compaction that frees space.
class DiskSpace {
 public:
  DiskSpace(rocksdb::Env& env, std::string folder, const FileSizes& sizes);

  // Reserves space for a record of this size. Settle must follow, even if the write fails.
  Status Admit(uint64_t record_bytes);
  // Releases reservations that add up to `admitted_bytes`. Returns whether Measure is due.
  bool Settle(uint64_t admitted_bytes, uint64_t logged_bytes);

  void Measure(rocksdb::DB& db);
  uint64_t FreeBytes() const;

  // Whether a compaction may write this much more.
  bool MayCompact(uint64_t bytes);

  int64_t room() const { return unclaimed_ - claimed_; }  // For new values.
  bool TakesValues() const { return room() > last_refused_; }
  int64_t low_room() const { return low_room_; }  // With less room, compact to free garbage.
  bool DeletesAreShortOfRoom() const { return FreeBytes() < KeptForDeletes(); }
  bool FitsTheLogAsTables() const { return FreeBytes() > unflushed_ + kMiB; }
  // How many bytes a compaction of blobs may write.
  int64_t room_for_blobs() const { return room() + static_cast<int64_t>(sizes_.blob_file()); }
  // Returns the most room that any refused write has needed since the last call.
  int64_t TakeWanted() { return wanted_.exchange(0); }

 private:
  uint64_t KeptForDeletes() const { return unflushed_ + for_deletes_; }
  uint64_t BytesInTablesAndBlobs() const;

  rocksdb::Env& env_;
  const std::string folder_;
  const FileSizes sizes_;
  const uint64_t margin_;  // For the logs of deletes, and RocksDB's small files.

  std::mutex mutex_;  // Keeps Settle from running in the middle of a measurement.
  uint64_t logged_since_measured_ = 0;
  std::atomic<int64_t> unclaimed_ = 0;
  std::atomic<int64_t> claimed_ = 0;
  std::atomic<uint64_t> unflushed_ = 0;
  std::atomic<uint64_t> for_deletes_ = 0;
  std::atomic<uint64_t> reserve_ = 0;
  std::atomic<int64_t> low_room_ = 1;
  // The room that the last write needed if it was refused, else zero.
  std::atomic<int64_t> last_refused_ = 0;
  std::atomic<int64_t> wanted_ = 0;
};

}  // namespace leasekv::server
