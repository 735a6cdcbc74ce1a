#include "server/durable/tuning.h"

#include <glog/logging.h>
#include <rocksdb/cache.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>

#include <array>
#include <filesystem>

#include "common/text.h"
#include "server/durable/stored_format.h"

namespace leasekv::server {
namespace {

// Sends RocksDB's errors to the server's log. A LOG file would go unread, and fail on a full disk.
class ServerLog final : public rocksdb::Logger {
 public:
  ServerLog() : Logger(rocksdb::ERROR_LEVEL) {}

  void Logv(const char* /*format*/, va_list /*arguments*/) override {}
  void Logv(rocksdb::InfoLogLevel level, const char* format, va_list arguments) override {
    if (level != rocksdb::ERROR_LEVEL && level != rocksdb::FATAL_LEVEL) return;
    std::array<char, 1024> text{};
    std::vsnprintf(text.data(), text.size(), format, arguments);
    LOG_EVERY_T(WARNING, 10) << "RocksDB: " << Escape(Trim(text.data()));
  }
};

// Indexes and filters are read in small parts through the cache, so memory does not grow with data.
rocksdb::BlockBasedTableOptions TableOptions(uint64_t cache_bytes) {
  rocksdb::BlockBasedTableOptions table;
  table.block_cache = rocksdb::NewLRUCache(cache_bytes, /*num_shard_bits=*/3);
  table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(/*bits_per_key=*/10));
  table.index_type = rocksdb::BlockBasedTableOptions::kTwoLevelIndexSearch;
  table.partition_filters = true;
  table.cache_index_and_filter_blocks = true;
  table.optimize_filters_for_memory = true;
  table.format_version = 5;
  return table;
}

}  // namespace

FileSizes FileSizes::For(const DiskOptions& disk) {
  uint64_t disk_bytes = disk.disk_bytes;
  std::error_code unknown;
  if (disk_bytes == 0) disk_bytes = std::filesystem::space(disk.data_dir, unknown).capacity;
  if (disk_bytes == 0 || unknown) disk_bytes = UINT64_MAX;
  const uint64_t table = std::clamp<uint64_t>(disk_bytes / 256 / kMiB, 1, 64) * kMiB;
  return {.table = table, .flush = std::min({disk.memory_bytes / 8, 32 * kMiB, 2 * table})};
}

rocksdb::Options TunedOptions(const DiskOptions& disk, const FileSizes& sizes) {
  rocksdb::Options options;
  if (disk.env != nullptr) options.env = disk.env;
  options.info_log = std::make_shared<ServerLog>();
  options.stats_dump_period_sec = 0;
  options.db_host_id = "";

  // The memory beyond the cache and the write buffers is for compaction and heap fragmentation.
  options.table_factory.reset(
      rocksdb::NewBlockBasedTableFactory(TableOptions(disk.memory_bytes / 4)));
  options.write_buffer_size = kWriteBufferBytes;
  options.min_write_buffer_number_to_merge = static_cast<int>(sizes.flush / kWriteBufferBytes);
  options.max_write_buffer_number = 3 * options.min_write_buffer_number_to_merge;
  options.memtable_prefix_bloom_size_ratio = 0.02;
  options.memtable_whole_key_filtering = true;
  options.allow_concurrent_memtable_write = false;  // One thread writes.
  options.max_open_files = 1024;
  options.max_file_opening_threads = 1;  // With max_open_files set, a start opens few tables.

  options.compression = rocksdb::kLZ4Compression;
  options.level_compaction_dynamic_level_bytes = true;
  options.target_file_size_base = sizes.table;
  options.max_bytes_for_level_base = 4 * sizes.table;
  options.max_compaction_bytes = sizes.compaction();
  options.max_manifest_file_size = sizes.table;
  options.manifest_preallocation_size = 64 * kKiB;
  options.periodic_compaction_seconds = disk.rewrite_after / 1s;
  // A large value in a table would be read along with its neighbours, and often rewritten.
  options.enable_blob_files = true;
  options.min_blob_size = stored::kMinBlobBytes;
  options.blob_file_size = sizes.blob_file();
  options.enable_blob_garbage_collection = true;

  // This mode drops all that follows a damaged part of the log. Recovery has checked beforehand
  // that none of it was synced.
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kPointInTimeRecovery;
  // Before 7.10, RocksDB's own check may ask for a log that it has deleted (its issue 10892).
  options.track_and_verify_wals_in_manifest = false;
  options.max_bgerror_resume_count = 0;  // Database::TryToResume resumes instead.
  return options;
}

}  // namespace leasekv::server
