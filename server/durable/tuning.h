#pragma once

#include <rocksdb/options.h>

#include "server/durable/options.h"

namespace leasekv::server {

// Small enough for a CPU's cache, which makes an insert three times as fast. Many make one table.
inline constexpr uint64_t kWriteBufferBytes = kMiB;

// In all the write buffers. They are replayed after a crash, so this also bounds the time to start.
uint64_t MaxBufferedBytes(const DiskOptions& disk);

// How RocksDB spends its memory, recovers and logs.
rocksdb::Options TunedOptions(const DiskOptions& disk);

}  // namespace leasekv::server
