#pragma once

#include <functional>
#include <string>

#include "common/clock.h"
#include "common/units.h"

namespace rocksdb {
class Env;
}

namespace leasekv::server {

struct DiskOptions {
  enum class Sync {
    kAlways,
    kEverySecond,  // A write is acknowledged once the kernel has it.
  };
  static constexpr uint64_t kMinMemoryBytes = 16 * kMiB;

  std::string data_dir;
  std::string backup_dir;  // If empty, backups are refused.
  Sync sync = Sync::kAlways;
  uint64_t memory_bytes = 128 * kMiB;  // For RocksDB's cache, buffers and compaction.

  // For tests.
  Duration rewrite_after = 24h;  // Older tables are compacted, to drop expired records.
  rocksdb::Env* env = nullptr;
  uint64_t disk_bytes = 0;  // The size of the disk. Zero asks the file system.
  std::function<Duration()> wall_clock = [] {
    return Duration(std::chrono::system_clock::now().time_since_epoch());
  };
};

}  // namespace leasekv::server
