#pragma once

#include <rocksdb/env.h>

#include <functional>
#include <memory>
#include <string>

namespace leasekv::server {

// Callbacks that intercept RocksDB's file operations. Each may be empty.
struct FileHooks {
  // Called after each read of a log or a manifest.
  std::function<void()> on_read;
  // Returns how many bytes of a log or a manifest RocksDB may see. The rest seems to be cut off.
  std::function<uint64_t(const std::string& path)> readable_bytes;
  // Returns whether appends to the file that this thread is creating must pass `may_append`.
  std::function<bool()> is_limited;
  // If this returns false, the append fails as on a full disk.
  std::function<bool(uint64_t bytes)> may_append;
  // Whether new logs are ZeroedAhead.
  bool zeroes_logs = false;
};

std::unique_ptr<rocksdb::Env> WithHooks(rocksdb::Env& env, FileHooks hooks);

}  // namespace leasekv::server
