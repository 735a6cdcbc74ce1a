#include "server/durable/expiry_filter.h"

#include "common/text.h"
#include "server/durable/stored_format.h"

namespace leasekv::server {

void ExpiryFilter::SetTask(Task task) {
  const std::lock_guard lock(mutex_);
  task_ = std::move(task);
}

bool ExpiryFilter::Filter(int /*level*/, const rocksdb::Slice& key, const rocksdb::Slice& value,
                          std::string* new_value, bool* changed) const {
  if (key.starts_with(stored::kRecordPrefix)) {
    if (RecordHasExpired(value.ToStringView())) return true;
    // A changed value is rewritten under its old sequence number, so it cannot hide a newer write.
    *changed = TaskMoves(key.ToStringView(), value.ToStringView());
    if (*changed) *new_value = value.ToStringView();
    return false;
  }
  // A hint is dropped once its record is gone or replaced. Checking that would read the record's
  // blob, so wait until a day after the expiry, when compaction has most likely dropped the record.
  if (!key.starts_with(stored::kExpiryHintPrefix) || !HintHasExpired(value.ToStringView(), 24h))
    return false;
  rocksdb::PinnableSlice record;
  const rocksdb::Status read = Get(stored::kRecordPrefix, key, record);
  return read.IsNotFound() || (read.ok() && !RecordHasExpired(record.ToStringView()));
}

// With kUndetermined, RocksDB reads the blob and asks Filter. So a wrong hint drops nothing.
ExpiryFilter::Decision ExpiryFilter::FilterBlobByKey(int /*level*/, const rocksdb::Slice& key,
                                                     std::string* /*new_value*/,
                                                     std::string* /*skip_until*/) const {
  if (TaskNeedsBlob(key.ToStringView())) return Decision::kUndetermined;
  rocksdb::PinnableSlice hint;
  const bool suspect = Get(stored::kExpiryHintPrefix, key, hint).ok()
                           ? HintHasExpired(hint.ToStringView(), 0h)
                           : reads_unhinted_();
  return suspect ? Decision::kUndetermined : Decision::kKeep;
}

bool ExpiryFilter::TaskNeedsBlob(std::string_view key) const {
  const std::lock_guard lock(mutex_);
  return task_.to_move.Has(key) ||
         (task_.to_read && task_.to_read->first <= key && key <= task_.to_read->last);
}

bool ExpiryFilter::TaskMoves(std::string_view key, std::string_view value) const {
  if (value.size() < stored::kMinBlobBytes) return false;
  const std::lock_guard lock(mutex_);
  return task_.to_move.Has(key);
}

bool ExpiryFilter::RecordHasExpired(std::string_view bytes) const {
  const std::optional<stored::RecordHead> head = Take<stored::RecordHead>(bytes);
  return head && head->expiry_ns != 0 && Duration(head->expiry_ns) <= time_.load();
}

bool ExpiryFilter::HintHasExpired(std::string_view bytes, Duration ago) const {
  return Duration(Take<int64_t>(bytes).value_or(0)) <= time_.load() - ago;
}

// Looks up the user's key that is in `other_key`, with `prefix` in place of its own prefix.
rocksdb::Status ExpiryFilter::Get(std::string_view prefix, const rocksdb::Slice& other_key,
                                  rocksdb::PinnableSlice& value) const {
  static_assert(stored::kRecordPrefix.size() == stored::kExpiryHintPrefix.size());
  rocksdb::DB& db = *db_.load();
  return db.Get({}, db.DefaultColumnFamily(),
                StrCat(prefix, other_key.ToStringView().substr(prefix.size())), &value);
}

}  // namespace leasekv::server
