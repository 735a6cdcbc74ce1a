#pragma once

#include <unordered_map>

#include "proto/server_time.h"

namespace leasekv::server {

// Which caller of GetOrLoad is loading each absent key of a partition. Calls must not overlap.
class FillTable {
 public:
  enum class Claimed { kYes, kByAnother, kFull };

  explicit FillTable(size_t capacity) : capacity_(capacity) {}

  struct Entry {
    uint64_t ticket;
    uint64_t claimant;  // Zero is never the same one.
    size_t shard;
    proto::ServerTime until;
  };

  // A claim past its time is replaced. A claimant that asks again, having lost the reply, keeps the
  // ticket that it has, and `claim` is given that one.
  Claimed Claim(uint64_t key_hash, Entry& claim, proto::ServerTime now) {
    const auto held = claims_.find(key_hash);
    if (held != claims_.end() && now < held->second.until) {
      if (claim.claimant == 0 || claim.claimant != held->second.claimant)
        return Claimed::kByAnother;
      claim.ticket = held->second.ticket;
    }
    if (held == claims_.end() && claims_.size() >= capacity_) return Claimed::kFull;
    claims_[key_hash] = claim;
    return Claimed::kYes;
  }

  bool Holds(uint64_t key_hash, uint64_t ticket) const {
    const auto held = claims_.find(key_hash);
    return held != claims_.end() && held->second.ticket == ticket;
  }

  bool IsClaimedBy(uint64_t key_hash, uint64_t claimant) const {
    const auto held = claims_.find(key_hash);
    return held != claims_.end() && held->second.claimant == claimant;
  }

  void End(uint64_t key_hash) {
    if (!claims_.empty()) claims_.erase(key_hash);
  }
  void EndAll() { claims_.clear(); }
  void EndShard(size_t shard) {
    std::erase_if(claims_, [shard](const auto& held) { return held.second.shard == shard; });
  }

  // A late loader that nobody has replaced may still fill its key, until the room is needed.
  void Sweep(proto::ServerTime now) {
    if (claims_.size() < capacity_ / 2) return;
    std::erase_if(claims_, [now](const auto& held) { return held.second.until <= now; });
  }

 private:
  const size_t capacity_;
  std::unordered_map<uint64_t, Entry> claims_;
};

}  // namespace leasekv::server
