#pragma once

#include <rocksdb/compaction_filter.h>
#include <rocksdb/db.h>

#include <atomic>
#include <functional>
#include <mutex>

#include "common/clock.h"
#include "server/durable/blob_list.h"
#include "server/durable/expiry_search.h"

namespace leasekv::server {

// Makes compaction drop expired records. To avoid reading every large value, it reads a blob only
// when the blob's expiry hint has passed. RocksDB takes only one filter, so this class also moves
// the blobs that the Reclaimer chooses.
class ExpiryFilter final : public rocksdb::CompactionFilter {
 public:
  struct Task {
    std::optional<KeyRange> to_read;  // Blobs here are read, whatever their hints say.
    BlobList to_move;                 // These go to a new blob file, unchanged.
  };

  // `time` is a recorded reading of the store's clock, so no later server's clock is behind it.
  // While `reads_unhinted` returns true, blobs with no hint are read too: earlier releases wrote no
  // hints.
  ExpiryFilter(const std::atomic<Duration>& time, std::function<bool()> reads_unhinted)
      : time_(time), reads_unhinted_(std::move(reads_unhinted)) {}

  // Sets the database that holds the hints. No compaction may run before this call, or once `db`
  // begins to close.
  void Attach(rocksdb::DB& db) { db_ = &db; }

  // The task applies to every compaction until the next call.
  void SetTask(Task task);
  const std::atomic<Duration>& time() const { return time_; }

  const char* Name() const override { return "leasekv.Expiry"; }
  bool Filter(int level, const rocksdb::Slice& key, const rocksdb::Slice& value,
              std::string* new_value, bool* changed) const override;
  Decision FilterBlobByKey(int level, const rocksdb::Slice& key, std::string* new_value,
                           std::string* skip_until) const override;

 private:
  bool TaskNeedsBlob(std::string_view key) const;
  bool TaskMoves(std::string_view key, std::string_view value) const;
  bool RecordHasExpired(std::string_view bytes) const;
  bool HintHasExpired(std::string_view bytes, Duration ago) const;
  rocksdb::Status Get(std::string_view prefix, const rocksdb::Slice& other_key,
                      rocksdb::PinnableSlice& value) const;

  const std::atomic<Duration>& time_;
  const std::function<bool()> reads_unhinted_;
  std::atomic<rocksdb::DB*> db_ = nullptr;
  mutable std::mutex mutex_;
  Task task_;
};

}  // namespace leasekv::server
