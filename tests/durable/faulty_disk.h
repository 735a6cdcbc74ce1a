#pragma once

#include <rocksdb/env.h>
#include <rocksdb/file_system.h>

#include <atomic>
#include <memory>

namespace leasekv {

// The real file system as RocksDB sees it, with faults that a test turns on and off.
class FaultyDisk {
 public:
  FaultyDisk();

  rocksdb::Env* env() const { return env_.get(); }

  std::atomic<bool> full = false;                        // An append stores half of its bytes.
  std::atomic<uint64_t> free_bytes = uint64_t{1} << 40;  // What it reports.
  std::atomic<bool> appends_fail = false;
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
  std::unique_ptr<rocksdb::Env> env_;
};

}  // namespace leasekv
