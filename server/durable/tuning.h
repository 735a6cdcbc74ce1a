#pragma once

#include <rocksdb/options.h>

#include "server/durable/options.h"

namespace leasekv::server {

// Small enough for a CPU's cache, which makes an insert three times as fast. Many buffers are
// merged into one table.
inline constexpr uint64_t kWriteBufferBytes = kMiB;

// The sizes of RocksDB's files. They shrink with a small disk, since a compaction needs free space
// for all that it rewrites.
struct FileSizes {
  static FileSizes For(const DiskOptions& disk);

  uint64_t blob_file() const { return 4 * table; }
  uint64_t compaction() const { return 8 * table; }
  // The most that all write buffers hold. It also bounds the time to replay the log after a crash.
  uint64_t buffered() const { return 3 * flush; }

  uint64_t table;
  uint64_t flush;
};

// How RocksDB spends its memory and its disk, recovers and logs.
rocksdb::Options TunedOptions(const DiskOptions& disk, const FileSizes& sizes);

}  // namespace leasekv::server
