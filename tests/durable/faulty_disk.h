#pragma once

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <atomic>
#include <filesystem>
#include <map>
#include <memory>
#include <mutex>

#include "common/random.h"

namespace leasekv {

std::string ContentOf(const std::filesystem::path& file);

// The real file system as RocksDB sees it, with faults that a test turns on and off.
class FaultyDisk {
 public:
  FaultyDisk();

  rocksdb::Env* env() const { return env_.get(); }

  // Copies a folder as a power cut would leave it. What was not synced may be absent, cut short,
  // or have zeros or garbage in any of its pages.
  void CopyAfterPowerCut(const std::filesystem::path& from, const std::filesystem::path& to,
                         Random& random);

  // RocksDB orders a write before the flush that reads it with atomics, which TSan cannot see. This
  // states that order with the lock that a flush takes when it makes its file.
  void OrderBeforeLaterFiles() const { const std::lock_guard lock(mutex_); }

  // The files written through it hold this much, and appends beyond it fail.
  std::atomic<uint64_t> capacity = UINT64_MAX;
  std::atomic<uint64_t> overflows = 0;
  std::atomic<uint64_t> blob_bytes_read = 0;
  std::atomic<uint64_t> bytes_written = 0;
  uint64_t used_bytes() const { return used_bytes_; }
  // What `bytes_written` was when the files first shrank to `low_mark`.
  std::atomic<uint64_t> low_mark = 0;
  std::atomic<uint64_t> written_at_low_mark = 0;

  std::atomic<bool> full = false;                        // An append stores half of its bytes.
  std::atomic<uint64_t> free_bytes = uint64_t{1} << 40;  // What it reports.
  std::atomic<bool> appends_fail = false;
  std::atomic<bool> overwrites_fail = false;
  std::atomic<bool> syncs_fail = false;
  std::atomic<bool> reads_fail = false;

  // While these are set, such calls wait. `held` counts them.
  std::atomic<bool> hold_syncs = false;
  std::atomic<bool> hold_reads = false;
  std::atomic<int> held = 0;

  // An open file's bytes stay in this process until they are synced, so killing it drops them as a
  // power cut would.
  bool keeps_unsynced_bytes = false;

 private:
  class Writer;
  class Overwriter;
  class Files;

  struct File {
    uint64_t bytes = 0;
    uint64_t synced_bytes = 0;
    std::map<uint64_t, std::string> overwritten;  // What was at each offset, until the next sync.
  };

  mutable std::mutex mutex_;  // Held while a file changes.
  std::map<std::string, std::shared_ptr<File>> files_;
  std::atomic<uint64_t> used_bytes_ = 0;
  std::unique_ptr<rocksdb::Env> env_;
};

}  // namespace leasekv
