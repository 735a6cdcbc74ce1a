#pragma once

#include <array>
#include <cstdint>
#include <list>
#include <unordered_map>

#include "proto/server_time.h"
#include "server/store/archive.h"

namespace leasekv::server {

// Estimates what an LRU cache would hold, from a sample of about 4,096 keys. A key's chance to be
// in the sample grows with its size, so the estimate is within about 2% whatever the sizes are.
class ShadowLru {
 public:
  explicit ShadowLru(uint64_t capacity_bytes)
      : capacity_bytes_(capacity_bytes), least_weight_(capacity_bytes / kSamples + 1) {}

  // These two return whether the key is in the sample.
  bool Touch(uint64_t key_hash, uint64_t bytes, bool written, proto::ServerTime now);
  bool Erase(uint64_t key_hash, uint64_t bytes);

  void Clear();
  void Persist(Archive& archive);

  // Whether LRU would have evicted a key that was last used at that time.
  bool HasEvicted(proto::ServerTime last_use) const { return last_use <= horizon_; }

  // The bytes of written records, or of filled records, that LRU would hold.
  uint64_t bytes(bool written) const { return bytes_[written ? 1 : 0]; }

 private:
  static constexpr uint64_t kSamples = 4096;

  struct Sample {
    uint64_t key_hash;
    uint64_t weight;  // The bytes of the cache that this sample represents.
    proto::ServerTime last_use;
    bool written;
  };

  void Drop(std::list<Sample>::iterator sample);

  const uint64_t capacity_bytes_;
  const uint64_t least_weight_;
  std::list<Sample> order_;  // The least recently used first.
  std::unordered_map<uint64_t, std::list<Sample>::iterator> places_;
  std::array<uint64_t, 2> bytes_{};
  proto::ServerTime horizon_ = proto::ServerTime::min();
};

}  // namespace leasekv::server
