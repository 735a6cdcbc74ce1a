#include "server/durable/expiry_search.h"

#include "server/durable/stored_format.h"

namespace leasekv::server {

void ExpirySearch::NoteExpiry(Duration end) {
  Duration earliest = earliest_end_;
  while (end < earliest && !earliest_end_.compare_exchange_weak(earliest, end)) {
  }
}

bool ExpirySearch::IsDue() const {
  return next_key_ || (earliest_end_.load() <= time_.load() && SteadyClock::now() >= next_pass_);
}

std::optional<KeyRange> ExpirySearch::Advance(rocksdb::DB& db, uint64_t bytes) {
  const auto start = SteadyClock::now();
  if (!next_key_) {
    next_key_ = stored::kRecordPrefix;
    earliest_end_ = Duration::max();
    spent_ = 0ns;
  }
  const rocksdb::Slice after_records = stored::kAfterRecords;
  rocksdb::ReadOptions options;
  options.fill_cache = false;
  options.iterate_upper_bound = &after_records;
  const std::unique_ptr<rocksdb::Iterator> scan(db.NewIterator(options));
  std::optional<KeyRange> expired;
  uint64_t read = 0;
  for (scan->Seek(*next_key_); scan->Valid() && read < bytes; scan->Next()) {
    std::string_view value = scan->value().ToStringView();
    read += scan->key().size() + value.size();
    const Duration end(Take<stored::RecordHead>(value).value_or(stored::RecordHead{}).expiry_ns);
    if (end == 0ns) continue;
    if (end > time_.load()) {
      NoteExpiry(end);
      continue;
    }
    if (!expired) expired = KeyRange{.first = scan->key().ToString(), .last = {}};
    expired->last = scan->key().ToStringView();
  }
  if (!scan->status().ok()) NoteExpiry(Duration::min());
  next_key_ = scan->Valid() ? std::optional(scan->key().ToString()) : std::nullopt;
  // Pause between passes, so that the search runs for at most a tenth of the time.
  const auto now = SteadyClock::now();
  spent_ += now - start;
  next_pass_ = now + std::max<Duration>(9 * spent_, 2s);
  return expired;
}

}  // namespace leasekv::server
