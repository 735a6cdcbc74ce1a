#pragma once

#include <array>
#include <atomic>

#include "common/cluster/shard_map.h"
#include "proto/messages.h"

namespace leasekv::server {

// Which shards a member of a cluster answers for, and until when. One thread changes it. A
// command looks at it under its partition's lock, so whoever takes that lock after a change knows
// that no earlier look is still being acted on.
class Ownership {
 public:
  enum class State : uint8_t {
    kForeign,  // Also one whose records are being handed over.
    kOwned,
    kLeaving,   // Owned, and its keys are being listed for a handover.
    kIncoming,  // Its records may be adopted.
  };

  State state(size_t shard) const { return states_[shard]; }
  void Set(size_t shard, State state, int64_t move = 0) {
    moves_[shard] = move;
    states_[shard] = state;
  }

  // It runs from its last committed heartbeat. Only after it can its shards be taken from it.
  Duration AuthorityLeft(proto::ServerTime now) const {
    return std::max(authority_until_.load() - now, 0ns);
  }
  void SetAuthority(proto::ServerTime until) { authority_until_ = until; }

  void SetEpoch(int64_t epoch) { epoch_ = epoch; }

  Status CheckKey(size_t shard, proto::ServerTime now) const {
    LEASEKV_RETURN_IF_ERROR(CheckAuthority(now));
    if (const State state = states_[shard]; state == State::kOwned || state == State::kLeaving)
      return {};
    key_refused_at_.store(now, std::memory_order_relaxed);
    static const Status elsewhere(
        proto::kMoved, "the server is a member of a cluster, and does not have the key's shard");
    return elsewhere;
  }

  // When a client last came with a map that was out of date.
  proto::ServerTime key_refused_at() const { return key_refused_at_; }

  // From when it starts to empty a shard until it has a map without that shard.
  void SetHandingOver(bool handing_over) { handing_over_ = handing_over; }

  // A flush or a listing that every member does at one epoch, with no handover under way, misses no
  // record on its way between two of them. An epoch of zero is for this server alone.
  Status CheckEpoch(int64_t epoch, proto::ServerTime now) {
    if (epoch == 0) return {};
    LEASEKV_RETURN_IF_ERROR(CheckAuthority(now));
    if (!handing_over_ && epoch == epoch_) return {};
    flush_refused_at_ = now;
    return Error(proto::kMoved, "the cluster's map is changing");
  }
  proto::ServerTime flush_refused_at() const { return flush_refused_at_; }

  bool Expects(size_t shard, int64_t move) const {
    return shard < cluster::kShards && states_[shard] == State::kIncoming && moves_[shard] == move;
  }

  Status CheckAuthority(proto::ServerTime now) const {
    if (AuthorityLeft(now) > 0ns) return {};
    return Error(proto::kMoved,
                 "the server cannot renew its lease in etcd, so it answers for no shard; check "
                 "etcd, and the way to it");
  }

  size_t Count(State state) const { return std::count(states_.begin(), states_.end(), state); }

 private:
  std::array<std::atomic<State>, cluster::kShards> states_{};
  std::array<std::atomic<int64_t>, cluster::kShards> moves_{};
  std::atomic<proto::ServerTime> authority_until_;
  std::atomic<int64_t> epoch_ = 0;
  std::atomic<bool> handing_over_ = false;
  mutable std::atomic<proto::ServerTime> key_refused_at_{proto::ServerTime(-1h)};
  std::atomic<proto::ServerTime> flush_refused_at_{proto::ServerTime(-1h)};
};

}  // namespace leasekv::server
