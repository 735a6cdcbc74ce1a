#include "server/durable/disk_space.h"

#include "common/text.h"

namespace leasekv::server {
namespace {

// Twice the size, since for a while a record is in both the log and a table.
int64_t ClaimFor(uint64_t record_bytes) { return static_cast<int64_t>(2 * record_bytes); }

// The most that one step of the Reclaimer writes before it can delete anything.
uint64_t LargestCompaction(const rocksdb::ColumnFamilyMetaData& files, uint64_t base_level,
                           uint64_t unflushed, const FileSizes& sizes) {
  uint64_t first_step = 0;  // The whole of level 0 is merged into the base level at once.
  uint64_t largest_table = 0;
  for (const rocksdb::LevelMetaData& level : files.levels) {
    if (level.level == 0 || std::cmp_equal(level.level, base_level)) first_step += level.size;
    for (const auto& table : level.files) largest_table = std::max(largest_table, table.size);
  }
  // A later step covers sizes.compaction() bytes. Its last table may overlap as much again in the
  // next level, and the tables at the range's edges add to that.
  const uint64_t later_step = std::max(2 * sizes.compaction() + 4 * sizes.table, 2 * largest_table);
  uint64_t blobs = std::min(files.blob_file_size, sizes.blob_file());
  for (const rocksdb::BlobMetaData& file : files.blob_files)
    blobs = std::max(blobs, file.total_blob_bytes - file.garbage_blob_bytes);
  return std::min(files.size + unflushed, std::max(first_step, later_step)) + blobs;
}

}  // namespace

DiskSpace::DiskSpace(rocksdb::Env& env, std::string folder, const FileSizes& sizes)
    : env_(env),
      folder_(std::move(folder)),
      sizes_(sizes),
      margin_(std::min(4 * kMiB + 2 * sizes.table, 16 * kMiB)) {}

Status DiskSpace::Admit(uint64_t record_bytes) {
  const int64_t claim = ClaimFor(record_bytes);
  if (claimed_.fetch_add(claim) + claim <= unclaimed_) {
    last_refused_.store(0, std::memory_order_relaxed);
    return {};
  }
  claimed_ -= claim;
  last_refused_ = claim;
  if (claim > wanted_) wanted_ = claim;
  return Error(Code::kStorageError, "no space left on the disk, beside the ",
               FormatSize(reserve_ / kMiB * kMiB),
               " that RocksDB needs; free some space on it, or delete keys");
}

bool DiskSpace::Settle(uint64_t admitted_bytes, uint64_t logged_bytes) {
  const std::lock_guard lock(mutex_);
  unclaimed_ -= ClaimFor(logged_bytes);
  claimed_ -= ClaimFor(admitted_bytes);
  unflushed_ += logged_bytes;
  logged_since_measured_ += logged_bytes;
  return std::cmp_greater(logged_since_measured_, std::max<int64_t>(room() / 16, 64 * kKiB));
}

void DiskSpace::Measure(rocksdb::DB& db) {
  const std::lock_guard lock(mutex_);
  uint64_t unflushed = 0;
  uint64_t base_level = 0;
  db.GetIntProperty(rocksdb::DB::Properties::kCurSizeAllMemTables, &unflushed);
  db.GetIntProperty(rocksdb::DB::Properties::kBaseLevel, &base_level);
  rocksdb::ColumnFamilyMetaData files;
  db.GetColumnFamilyMetaData(&files);
  const uint64_t live = files.size + files.blob_file_size;
  const uint64_t for_logs = std::max(unflushed, sizes_.buffered()) + margin_;
  const uint64_t for_compaction = LargestCompaction(files, base_level, unflushed, sizes_);
  reserve_ = for_logs + for_compaction;
  low_room_ = static_cast<int64_t>(std::clamp(live / 4, 8 * kMiB, sizes_.compaction()));

  // A running compaction has already written part of its reserve, which must not count twice.
  const bool is_tight = FreeBytes() < reserve_ + 2 * sizes_.compaction();
  const uint64_t taken = is_tight ? std::max(BytesInTablesAndBlobs(), live) - live : 0;
  const uint64_t free_bytes = FreeBytes();
  unclaimed_ = static_cast<int64_t>(free_bytes + std::min(taken, for_compaction)) -
               static_cast<int64_t>(reserve_);
  // If another program has taken the reserve, a flush must still be able to give space back.
  for_deletes_ = std::min(margin_, free_bytes + taken) / 2;
  unflushed_ = unflushed;
  logged_since_measured_ = 0;
}

uint64_t DiskSpace::FreeBytes() const {
  constexpr uint64_t kUnlimited = INT64_MAX / 2;
  uint64_t bytes = 0;
  return env_.GetFreeSpace(folder_, &bytes).ok() ? std::min(bytes, kUnlimited) : kUnlimited;
}

uint64_t DiskSpace::BytesInTablesAndBlobs() const {
  std::vector<rocksdb::Env::FileAttributes> files;
  if (!env_.GetChildrenFileAttributes(folder_, &files).ok()) return 0;
  uint64_t bytes = 0;
  for (const rocksdb::Env::FileAttributes& file : files) {
    if (file.name.ends_with(".sst") || file.name.ends_with(".blob")) bytes += file.size_bytes;
  }
  return bytes;
}

bool DiskSpace::MayCompact(uint64_t bytes) {
  const std::lock_guard lock(mutex_);
  const int64_t left =
      static_cast<int64_t>(FreeBytes()) - static_cast<int64_t>(bytes + KeptForDeletes());
  if (left < claimed_) return false;
  unclaimed_ = std::min(unclaimed_.load(), left);
  return true;
}

}  // namespace leasekv::server
