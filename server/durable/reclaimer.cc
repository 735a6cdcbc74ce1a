#include "server/durable/reclaimer.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>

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

// Neighbouring tables of one level that refer to blob files up to `last_file`. Level 0 is left out,
// since merging the levels empties it.
std::pair<int, std::vector<std::string>> TablesWithBlobsUpTo(
    const rocksdb::ColumnFamilyMetaData& files, uint64_t last_file, uint64_t max_bytes) {
  for (const rocksdb::LevelMetaData& level : files.levels) {
    if (level.level == 0) continue;
    std::vector<std::string> names;
    uint64_t bytes = 0;
    for (const rocksdb::SstFileMetaData& table : level.files) {
      const bool refers =
          table.oldest_blob_file_number != 0 && table.oldest_blob_file_number <= last_file;
      if (!names.empty() && (!refers || bytes + table.size > max_bytes)) break;
      if (!refers) continue;
      names.push_back(table.name);
      bytes += table.size;
    }
    if (!names.empty()) return {level.level, std::move(names)};
  }
  return {};
}

}  // namespace

Reclaimer::Reclaimer(rocksdb::DB& db, DiskSpace& space, const FileSizes& sizes,
                     std::atomic<bool>& compaction_failed)
    : db_(db), space_(space), sizes_(sizes), compaction_failed_(compaction_failed), thread_([this] {
        Run();
      }) {}

Reclaimer::~Reclaimer() {
  stopping_ = true;
  Wake();
  db_.DisableManualCompaction();
  thread_.join();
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
  news_.notify_one();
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
      news_.wait(lock, [this] { return woken_; });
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
  // Any write may have replaced a value. A merge is worth it for many, or once writes are refused.
  const bool has_garbage = deleted_ || written_bytes_ > (refuses ? 0 : space_.low_room() / 2);
  const auto start = SteadyClock::now();
  if (start < next_retry_ && !flushed_) return false;

  if (flushed_ || compaction_failed_ || (is_short && has_garbage)) {
    if (!MergeLevels(/*rewrite_all=*/false)) return false;
    space_.Measure(db_);
    if (IsShortOfRoom()) RewriteOldestBlobs();  // Or a stream of deletes would put it off for good.
    return true;
  }
  if (is_short && RewriteOldestBlobs()) return true;
  if (!refuses || start < next_rewrite_) return false;
  // Only expired records are left to find. The search takes at most a tenth of the time.
  const bool rewritten = MergeLevels(/*rewrite_all=*/true);
  const auto end = SteadyClock::now();
  next_rewrite_ = end + std::max<Duration>(9 * (end - start), 2s);
  return rewritten;
}

// Takes every delete down to the value that it ends. It goes range by range, since for two
// deletes that lie far apart RocksDB would rewrite all that is between them in one step.
bool Reclaimer::MergeLevels(bool rewrite_all) {
  busy_ = true;
  Configure(/*automatic=*/!IsShortOfRoom() && !compaction_failed_, /*blob_share=*/0);
  deleted_ = flushed_ = compaction_failed_ = false;
  written_bytes_ = 0;
  rocksdb::CompactRangeOptions options;
  options.exclusive_manual_compaction = false;
  options.allow_write_stall = true;
  options.bottommost_level_compaction = rewrite_all
                                            ? rocksdb::BottommostLevelCompaction::kForceOptimized
                                            : rocksdb::BottommostLevelCompaction::kSkip;
  const auto start = SteadyClock::now();
  const std::vector<std::string> ends = RangeEnds(FilesOf(db_), sizes_.compaction());
  bool merged = true;
  for (size_t i = 0; merged && i <= ends.size(); ++i) {
    const rocksdb::Slice first = i > 0 ? ends[i - 1] : rocksdb::Slice();
    const rocksdb::Slice last =
        i < ends.size() ? std::string_view(ends[i]) : stored::kAfterExpiryHints;
    merged = db_.CompactRange(options, &first, &last).ok();
    if (IsShortOfRoom()) space_.Measure(db_);
  }
  if (merged) return true;
  compaction_failed_ = true;
  const auto end = SteadyClock::now();
  next_retry_ = end + std::max<Duration>(end - start, 1s);
  return false;
}

// A blob file goes once none of it is in use, and RocksDB can move blobs only out of the oldest
// files. So this works its way to the last file that holds garbage, as far as there is room.
bool Reclaimer::RewriteOldestBlobs() {
  const int64_t budget = std::min<int64_t>(space_.room_for_blobs(), 2 * sizes_.compaction());
  uint64_t last_file = 0;
  uint64_t last_that_fits = 0;
  uint64_t live_bytes = 0;
  for (const rocksdb::BlobMetaData& file : FilesOf(db_).blob_files) {
    live_bytes += file.total_blob_bytes - file.garbage_blob_bytes;
    if (last_that_fits == 0 || std::cmp_less_equal(live_bytes, budget))
      last_that_fits = file.blob_file_number;
    if (file.garbage_blob_bytes > 0) last_file = last_that_fits;
  }
  return last_file != 0 && RewriteBlobsUpTo(last_file);
}

bool Reclaimer::RewriteBlobsUpTo(uint64_t last_file) {
  rocksdb::CompactionOptions options;
  options.compression = rocksdb::kDisableCompressionOption;  // Which means the database's own.
  options.output_file_size_limit = sizes_.table;
  bool rewrote = false;
  while (!stopping_ && !flushed_) {
    const rocksdb::ColumnFamilyMetaData files = FilesOf(db_);
    const auto [level, tables] = TablesWithBlobsUpTo(files, last_file, sizes_.compaction());
    if (tables.empty()) break;
    // RocksDB takes a share of the number of files, and rounds down.
    const auto count = std::ranges::count_if(
        files.blob_files, [&](const auto& file) { return file.blob_file_number <= last_file; });
    const double share =
        (static_cast<double>(count) + 0.1) / static_cast<double>(files.blob_files.size());
    busy_ = true;
    Configure(/*automatic=*/false, std::min(share, 1.0));
    if (!db_.CompactFiles(options, tables, level).ok()) {
      next_retry_ = SteadyClock::now() + 1s;
      return false;
    }
    rewrote = true;
  }
  return rewrote;
}

// Each of RocksDB's compactions moves this share of the blob files, and may free none until it
// ends.
double Reclaimer::AffordableBlobShare() const {
  constexpr double kUsualShare = 0.25;
  constexpr double kSteps = 32;  // Each change writes a file.
  uint64_t blob_bytes = 0;
  db_.GetIntProperty(rocksdb::DB::Properties::kLiveBlobFileSize, &blob_bytes);
  if (blob_bytes == 0) return kUsualShare;
  const double share = static_cast<double>(space_.room()) / 4 / static_cast<double>(blob_bytes);
  return std::clamp(std::floor(share * kSteps) / kSteps, 0.0, kUsualShare);
}

// If RocksDB fails to save the options in their file, which nothing reads, they still apply.
void Reclaimer::Configure(bool automatic, double blob_share) {
  if (std::exchange(configured_, std::pair(automatic, blob_share)) ==
      std::pair(automatic, blob_share)) {
    return;
  }
  std::array<char, 32> text{};
  char* end = std::to_chars(text.data(), text.data() + text.size(), blob_share).ptr;
  db_.SetOptions({{"disable_auto_compactions", automatic ? "false" : "true"},
                  {"blob_garbage_collection_age_cutoff", std::string(text.data(), end)}})
      .PermitUncheckedError();
}

}  // namespace leasekv::server
