#pragma once

#include <rocksdb/options.h>

#include "server/durable/options.h"

namespace leasekv::server {

// Small enough for a CPU's cache, which makes an insert three times as fast. Many make one table.
inline constexpr uint64_t kWriteBufferBytes = kMiB;

// The sizes of RocksDB's files. They shrink with a small disk, since a compaction needs free space
// for all that it rewrites.
struct FileSizes {
  static FileSizes For(const DiskOptions& disk);

  uint64_t blob_file() const { return 4 * table; }
  uint64_t compaction() const { return 8 * table; }
  // In all the write buffers. They are replayed after a crash, so this also bounds the time to
  // start.
  uint64_t buffered() const { return 3 * flush; }

  uint64_t table;
  uint64_t flush;
};

// How RocksDB spends its memory and its disk, recovers and logs.
rocksdb::Options TunedOptions(const DiskOptions& disk, const FileSizes& sizes);

}  // namespace leasekv::server
