#pragma once

#include <cstdint>
#include <string_view>

namespace leasekv::server {

// Scans RocksDB's log, continuing past any damage, for proof that a write which cannot be replayed
// had been synced. A batch is written only after the previous sync has ended, so the proof is any
// batch that comes after a lost batch of the kind that is synced.
//
// RocksDB's own mode for skipping damage is not used: it can loop forever on garbage, or give up.
class LogScanner {
 public:
  static constexpr size_t kBlockBytes = 32'768;

  enum class Synced { kEveryBatch, kBatchesWithTheClock };

  // `replayed` is the sequence number of the last write that can be replayed.
  LogScanner(uint64_t replayed, Synced synced) : replayed_(replayed), synced_(synced) {}

  // Takes each block of each file, in order.
  void Scan(std::string_view block);
  bool found_proof() const { return found_proof_; }

 private:
  void Note(uint8_t type, std::string_view payload);

  const uint64_t replayed_;
  const Synced synced_;
  bool past_replayed_ = false;
  bool past_a_lost_clock_ = false;
  bool found_proof_ = false;
};

}  // namespace leasekv::server
