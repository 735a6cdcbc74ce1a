#pragma once

#include <rocksdb/compaction_filter.h>
#include <rocksdb/db.h>

#include <atomic>
#include <functional>

#include "common/clock.h"

namespace leasekv::server {

// Has compaction drop expired records. It reads a blob only when the blob's hint says that it has
// expired, so that compaction does not read every large value.
class ExpiryFilter final : public rocksdb::CompactionFilter {
 public:
  // `time` is on the store's clock, and no later server's clock is behind it. While
  // `reads_unhinted` says so, blobs with no hint are read too: earlier releases wrote none.
  ExpiryFilter(const std::atomic<Duration>& time, std::function<bool()> reads_unhinted)
      : time_(time), reads_unhinted_(std::move(reads_unhinted)) {}

  // Where the hints are. No compaction may run before this call, or once `db` begins to close.
  void Attach(rocksdb::DB& db) { db_ = &db; }

  const char* Name() const override { return "leasekv.Expiry"; }
  bool Filter(int level, const rocksdb::Slice& key, const rocksdb::Slice& value,
              std::string* new_value, bool* changed) const override;
  Decision FilterBlobByKey(int level, const rocksdb::Slice& key, std::string* new_value,
                           std::string* skip_until) const override;

 private:
  bool RecordHasExpired(std::string_view bytes) const;
  bool HintHasExpired(std::string_view bytes, Duration ago) const;
  rocksdb::Status Get(std::string_view prefix, const rocksdb::Slice& other_key,
                      rocksdb::PinnableSlice& value) const;

  const std::atomic<Duration>& time_;
  const std::function<bool()> reads_unhinted_;
  std::atomic<rocksdb::DB*> db_ = nullptr;
};

}  // namespace leasekv::server
