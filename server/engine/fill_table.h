#pragma once

#include <unordered_map>

#include "proto/server_time.h"

namespace leasekv::server {

// Which caller of GetOrLoad is loading each absent key of a partition. Calls must not overlap.
class FillTable {
 public:
  enum class Claimed { kYes, kByAnother, kFull };

  explicit FillTable(size_t capacity) : capacity_(capacity) {}

  // A claim past its time is replaced.
  Claimed Claim(uint64_t key_hash, uint64_t ticket, proto::ServerTime until,
                proto::ServerTime now) {
    const auto held = claims_.find(key_hash);
    if (held != claims_.end() && now < held->second.until) return Claimed::kByAnother;
    if (held == claims_.end() && claims_.size() >= capacity_) return Claimed::kFull;
    claims_[key_hash] = {ticket, until};
    return Claimed::kYes;
  }

  bool Holds(uint64_t key_hash, uint64_t ticket) const {
    const auto held = claims_.find(key_hash);
    return held != claims_.end() && held->second.ticket == ticket;
  }

  void End(uint64_t key_hash) {
    if (!claims_.empty()) claims_.erase(key_hash);
  }
  void EndAll() { claims_.clear(); }

  // A late loader that nobody has replaced may still fill its key, until the room is needed.
  void Sweep(proto::ServerTime now) {
    if (claims_.size() < capacity_ / 2) return;
    std::erase_if(claims_, [now](const auto& held) { return held.second.until <= now; });
  }

 private:
  struct Entry {
    uint64_t ticket;
    proto::ServerTime until;
  };

  const size_t capacity_;
  std::unordered_map<uint64_t, Entry> claims_;
};

}  // namespace leasekv::server
