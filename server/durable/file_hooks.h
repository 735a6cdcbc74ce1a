#pragma once

#include <rocksdb/env.h>

#include <functional>
#include <memory>
#include <string>

namespace leasekv::server {

// Where the store steps in between RocksDB and its files. Each may be empty.
struct FileHooks {
  // Follows each read of a log or a manifest.
  std::function<void()> on_read;
  // Makes a log or a manifest seem to end early.
  std::function<uint64_t(const std::string& path)> readable_bytes;
  // Says whether the file that this thread is making needs `may_append`.
  std::function<bool()> is_limited;
  // If it says no, the disk seems full.
  std::function<bool(uint64_t bytes)> may_append;
};

std::unique_ptr<rocksdb::Env> WithHooks(rocksdb::Env& env, FileHooks hooks);

}  // namespace leasekv::server
