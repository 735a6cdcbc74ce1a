#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

namespace leasekv::server {

// A ghost list: fingerprints of recently evicted keys, in 8 bytes for each record of the cache. It
// may forget a key early, and mistakes about one unknown key in 100,000 for an evicted one.
class Ghosts {
 public:
  // Where the key was evicted from. The last two are for written records.
  enum class Origin : uint32_t { kProbation, kLapsed, kUnread, kRead };

  struct Ghost {
    Origin origin;
    // How much longer its queue would have had to be to keep the key, as a share of the cache.
    double shortfall;
  };

  // `records` is how many the cache holds now.
  void Add(uint64_t key_hash, Origin origin, uint64_t records);
  std::optional<Ghost> Take(uint64_t key_hash);
  std::optional<Origin> Find(uint64_t key_hash);

 private:
  // Evictions are dated in epochs, whose numbers wrap.
  static constexpr uint32_t kEpochsKept = 128;
  static constexpr uint32_t kEpochs = 1024;

  // Newest first. An entry is 20 bits of fingerprint, never all zero, then the origin and the
  // epoch.
  struct alignas(64) Bucket {
    std::array<uint32_t, 16> entries;
  };
  using Counts = std::array<uint64_t, 4>;  // Evictions so far, by origin.

  static uint32_t FingerprintOf(uint64_t key_hash);
  Bucket& BucketOf(uint64_t key_hash);
  bool IsAlive(uint32_t entry) const;
  void StartEpoch(uint64_t records);

  std::vector<Bucket> buckets_;
  uint64_t records_ = 0;
  uint32_t epoch_ = 0;
  int64_t left_in_epoch_ = 0;  // Each eviction subtracts kEpochsPerTurnover.
  Counts evictions_{};
  std::array<Counts, kEpochsKept> evictions_before_{};
};

}  // namespace leasekv::server
