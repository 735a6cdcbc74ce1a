#include "server/durable/reclaimer.h"

#include <algorithm>
#include <cmath>

#include "common/number_text.h"
#include "server/durable/stored_format.h"

namespace leasekv::server {
namespace {

rocksdb::ColumnFamilyMetaData FilesOf(rocksdb::DB& db) {
  rocksdb::ColumnFamilyMetaData files;
  db.GetColumnFamilyMetaData(&files);
  return files;
}

// The keys that divide the tables below level 0 into ranges of about `bytes`.
std::vector<std::string> RangeEnds(const rocksdb::ColumnFamilyMetaData& files, uint64_t bytes) {
  std::vector<std::pair<std::string_view, uint64_t>> tables;
  for (const rocksdb::LevelMetaData& level : files.levels) {
    if (level.level == 0) continue;
    for (const auto& table : level.files) tables.emplace_back(table.largestkey, table.size);
  }
  std::ranges::sort(tables);
  std::vector<std::string> ends;
  uint64_t in_range = 0;
  for (const auto& [last_key, size] : tables) {
    in_range += size;
    if (in_range < bytes) continue;
    ends.emplace_back(last_key);
    in_range = 0;
  }
  return ends;
}

// Picks the files with the largest share of garbage, while their live bytes fit in `budget`.
std::vector<rocksdb::BlobMetaData> BlobFilesToEmpty(std::vector<rocksdb::BlobMetaData> files,
                                                    const std::set<uint64_t>& passed_over,
                                                    int64_t budget) {
  std::erase_if(files, [&](const rocksdb::BlobMetaData& file) {
    return file.garbage_blob_bytes == 0 || passed_over.contains(file.blob_file_number);
  });
  std::ranges::sort(files, std::greater(), [](const rocksdb::BlobMetaData& file) {
    return static_cast<double>(file.garbage_blob_bytes) /
           static_cast<double>(file.total_blob_bytes);
  });
  size_t count = 0;
  for (uint64_t live_bytes = 0; count < files.size(); ++count) {
    live_bytes += files[count].total_blob_bytes - files[count].garbage_blob_bytes;
    if (count > 0 && std::cmp_greater(live_bytes, budget)) break;
  }
  files.resize(count);
  return files;
}

struct TableGroup {
  int level;
  std::vector<std::string> tables;
};

// The tables that may refer to these blobs, in groups of up to `max_bytes`. Level 0 is left out,
// since merging the levels empties it.
std::vector<TableGroup> TablesWith(const BlobList& blobs,
                                   const rocksdb::ColumnFamilyMetaData& files, uint64_t max_bytes) {
  std::vector<TableGroup> groups;
  for (const rocksdb::LevelMetaData& level : files.levels) {
    if (level.level == 0) continue;
    uint64_t bytes = 0;  // Size of the current group. Zero starts a new group.
    for (const rocksdb::SstFileMetaData& table : level.files) {
      const bool refers = table.oldest_blob_file_number != 0 &&
                          blobs.HasKeyBetween(table.smallestkey, table.largestkey);
      if (!refers || bytes + table.size > max_bytes) bytes = 0;
      if (!refers) continue;
      if (bytes == 0) groups.push_back({level.level, {}});
      groups.back().tables.push_back(table.name);
      bytes += table.size;
    }
  }
  return groups;
}

}  // namespace

Reclaimer::Reclaimer(rocksdb::DB& db, DiskSpace& space, const FileSizes& sizes,
                     ExpiryFilter& filter, std::atomic<bool>& compaction_failed)
    : db_(db),
      space_(space),
      sizes_(sizes),
      filter_(filter),
      compaction_failed_(compaction_failed),
      thread_([this] { Run(); }) {}

Reclaimer::~Reclaimer() {
  stopping_ = true;
  Wake();
  db_.DisableManualCompaction();
  thread_.join();
}

void Reclaimer::NoteDeleted(std::string stored_key) {
  constexpr size_t kKeysKept = 1024;
  const std::lock_guard lock(mutex_);
  if (deleted_keys_.size() == kKeysKept) deleted_keys_.pop_front();
  deleted_keys_.push_back(std::move(stored_key));
}

void Reclaimer::NoteWritten(const rocksdb::WriteBatch& batch) {
  if (batch.HasDelete()) deleted_ = true;
  if (batch.HasDeleteRange()) flushed_ = true;
  written_bytes_ += static_cast<int64_t>(batch.GetDataSize());
  if (batch.HasDeleteRange() || space_.room() < space_.low_room()) Wake();
}

void Reclaimer::Wake() {
  {
    const std::lock_guard lock(mutex_);
    woken_ = true;
  }
  wakeup_.notify_one();
}

void Reclaimer::Throttle(uint64_t value_bytes) {
  constexpr Duration kLongestWait = 1s;
  constexpr Duration kLowRoomLasts = 8s;
  const auto is_needed = [this] { return busy_ && space_.room() < space_.low_room(); };
  if (!is_needed()) return;
  const double share = static_cast<double>(value_bytes) / static_cast<double>(space_.low_room());
  const Duration wait =
      space_.DeletesAreShortOfRoom()
          ? kLongestWait
          : std::min(kLongestWait, std::chrono::duration_cast<Duration>(kLowRoomLasts * share));
  const auto end = SteadyClock::now() + wait;
  while (is_needed() && SteadyClock::now() < end)
    std::this_thread::sleep_until(std::min(end, SteadyClock::now() + 10ms));
}

void Reclaimer::Run() {
  pthread_setname_np(pthread_self(), "leasekv-compact");
  while (!stopping_) {
    {
      std::unique_lock lock(mutex_);
      wakeup_.wait(lock, [this] { return woken_; });
      woken_ = false;
    }
    while (!stopping_ && Step()) space_.Measure(db_);
    busy_ = false;
    wanted_ = 0;
    if (!stopping_) Configure(/*automatic=*/!compaction_failed_, AffordableBlobShare());
  }
}

// Returns whether it did anything.
bool Reclaimer::Step() {
  wanted_ = std::max(wanted_, space_.TakeWanted());
  const bool is_short = IsShortOfRoom();
  const bool refuses = is_short && wanted_ > 0;
  // Any write may have replaced a value. Merge after many writes, or any if writes are refused.
  const bool has_garbage = deleted_ || written_bytes_ > (refuses ? 0 : space_.low_room() / 2);
  if (SteadyClock::now() < next_retry_ && !flushed_) return false;

  if (flushed_ || compaction_failed_ || (is_short && has_garbage)) {
    if (!MergeLevels()) return false;
    space_.Measure(db_);
    if (IsShortOfRoom()) EmptyBlobFiles();  // Or constant deletes would postpone this for ever.
    return true;
  }
  if (is_short && EmptyBlobFiles()) return true;
  return refuses && search_.IsDue() && DropExpired();
}

// Compacts each delete down to the level of the value that it deletes, which frees that value. It
// works range by range, because for two distant deletes RocksDB would rewrite everything between
// them in one step. Ranges with new deletes go first, even if done before, to free their space
// soon.
bool Reclaimer::MergeLevels() {
  deleted_ = flushed_ = false;
  written_bytes_ = 0;
  tried_blob_files_.clear();
  const bool automatic = !compaction_failed_.exchange(false) && !IsShortOfRoom();
  const auto start = SteadyClock::now();
  std::vector<std::string> ends = RangeEnds(FilesOf(db_), sizes_.compaction());
  ends.emplace_back(stored::kAfterExpiryHints);
  std::set<size_t> left;
  for (size_t i = 0; i < ends.size(); ++i) left.insert(i);
  bool follows_deletes = false;
  for (size_t step = 0; !left.empty(); ++step) {
    // After a while, give new deletes only every other step, so that the loop always ends.
    const bool may_jump = step < ends.size() || !follows_deletes;
    const std::optional<size_t> urgent = may_jump ? TakeRangeWithMostDeletes(ends) : std::nullopt;
    if (follows_deletes && may_jump && !urgent && IsShortOfRoom()) EmptyBlobFiles();
    follows_deletes = urgent.has_value();
    const size_t i = urgent.value_or(*left.begin());
    left.erase(i);
    Configure(automatic && !IsShortOfRoom(), /*blob_share=*/0);
    if (!CompactRange(i > 0 ? ends[i - 1] : rocksdb::Slice(), ends[i],
                      rocksdb::BottommostLevelCompaction::kSkip)) {
      const auto end = SteadyClock::now();
      next_retry_ = end + std::max<Duration>(end - start, 1s);
      return false;
    }
    if (IsShortOfRoom()) space_.Measure(db_);
  }
  return true;
}

std::optional<size_t> Reclaimer::TakeRangeWithMostDeletes(const std::vector<std::string>& ends) {
  const auto range_of = [&](const std::string& key) {
    return static_cast<size_t>(std::lower_bound(ends.begin(), ends.end() - 1, key) - ends.begin());
  };
  const std::lock_guard lock(mutex_);
  if (deleted_keys_.empty()) return std::nullopt;
  std::vector<size_t> counts(ends.size());
  for (const std::string& key : deleted_keys_) ++counts[range_of(key)];
  const auto most = static_cast<size_t>(std::ranges::max_element(counts) - counts.begin());
  std::erase_if(deleted_keys_, [&](const std::string& key) { return range_of(key) == most; });
  return most;
}

bool Reclaimer::CompactRange(rocksdb::Slice first, rocksdb::Slice last,
                             rocksdb::BottommostLevelCompaction last_level) {
  busy_ = true;
  rocksdb::CompactRangeOptions options;
  options.exclusive_manual_compaction = false;
  options.allow_write_stall = true;
  options.bottommost_level_compaction = last_level;
  // The extra call puts this function on ThreadSanitizer's stack; see tests/scripts/tsan.supp.
  const auto compact = [&]() __attribute__((noinline)) {
    return db_.CompactRange(options, &first, &last).ok();
  };
  if (compact()) return true;
  compaction_failed_ = true;
  return false;
}

// Searches only one part of the store, so that reclaiming new deletes need not wait for the rest.
bool Reclaimer::DropExpired() {
  const std::optional<KeyRange> expired = search_.Advance(db_, sizes_.compaction());
  if (!expired) return true;
  Configure(/*automatic=*/false, /*blob_share=*/0);
  filter_.SetTask({.to_read = expired, .to_move = {}});
  const bool dropped = CompactRange(expired->first, expired->last,
                                    rocksdb::BottommostLevelCompaction::kForceOptimized);
  filter_.SetTask({});
  if (dropped) return true;
  search_.NoteExpiry(Duration::min());
  next_retry_ = SteadyClock::now() + 1s;
  return false;
}

// RocksDB deletes a blob file once no live blob is in it, but moves blobs only out of the oldest
// files. So here the filter moves them. Returns whether there was a file to try.
bool Reclaimer::EmptyBlobFiles() {
  const std::vector<rocksdb::BlobMetaData> chosen =
      BlobFilesToEmpty(FilesOf(db_).blob_files, tried_blob_files_,
                       std::min<int64_t>(space_.room_for_blobs(), 2 * sizes_.compaction()));
  if (chosen.empty()) return false;
  busy_ = true;
  Configure(/*automatic=*/false, /*blob_share=*/0);
  BlobList blobs;
  for (const rocksdb::BlobMetaData& file : chosen) blobs.AddFile(db_, file);
  const std::vector<TableGroup> groups = TablesWith(blobs, FilesOf(db_), sizes_.compaction());
  rocksdb::CompactionOptions options;
  options.compression = rocksdb::kDisableCompressionOption;  // Selects the database's setting.
  options.output_file_size_limit = sizes_.table;
  filter_.SetTask({.to_read = std::nullopt, .to_move = std::move(blobs)});
  const bool moved = std::ranges::all_of(groups, [&](const TableGroup& group) {
    return !stopping_ && !flushed_ && db_.CompactFiles(options, group.tables, group.level).ok();
  });
  filter_.SetTask({});
  if (moved) {
    for (const rocksdb::BlobMetaData& file : chosen)
      tried_blob_files_.insert(file.blob_file_number);
  } else if (!flushed_) {
    next_retry_ = SteadyClock::now() + 1s;
  }
  space_.Measure(db_);
  return true;
}

// The share of the blob files that each automatic compaction may rewrite. It must fit in the free
// room, because the compaction may free no file until it ends.
double Reclaimer::AffordableBlobShare() const {
  constexpr double kUsualShare = 0.25;
  constexpr double kSteps = 32;  // Rounded, since each change rewrites RocksDB's options file.
  uint64_t blob_bytes = 0;
  db_.GetIntProperty(rocksdb::DB::Properties::kLiveBlobFileSize, &blob_bytes);
  if (blob_bytes == 0) return kUsualShare;
  const double share = static_cast<double>(space_.room()) / 4 / static_cast<double>(blob_bytes);
  return std::clamp(std::floor(share * kSteps) / kSteps, 0.0, kUsualShare);
}

// Errors are ignored: the options apply even if RocksDB cannot save them to a file.
void Reclaimer::Configure(bool automatic, double blob_share) {
  if (std::exchange(configured_, std::pair(automatic, blob_share)) ==
      std::pair(automatic, blob_share)) {
    return;
  }
  db_.SetOptions({{"disable_auto_compactions", automatic ? "false" : "true"},
                  {"blob_garbage_collection_age_cutoff", Exact(blob_share)}})
      .PermitUncheckedError();
}

}  // namespace leasekv::server
