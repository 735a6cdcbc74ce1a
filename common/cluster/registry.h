#pragma once

#include "common/clock.h"
#include "common/cluster/shard_map.h"
#include "common/result.h"

namespace leasekv::cluster {

// Stores a cluster's members and its shard map. Calls block, and must not overlap.
//
// A member is removed only through a challenge. The member's next heartbeat deletes the challenge,
// so a challenge that keeps its revision for a term proves that no heartbeat was committed in that
// time. A heartbeat that finds no challenge changes nothing, so an idle cluster adds no history.
class Registry {
 public:
  struct Challenge {
    uint64_t member = 0;
    int64_t revision = 0;
    Duration term{0};  // The challenged member's term.
  };

  // What a member learns from one heartbeat.
  struct HeartbeatReply {
    enum class State {
      kMember,
      kRemoved,
      kRestored,  // The registry has gone back in time, and may have forgotten who has a shard.
    };

    State state = State::kRemoved;
    bool plans = false;  // Whether this member is the one that plans the next map.
    int64_t epoch = 0;
    uint64_t next = 0;  // The member that follows this one, in a ring by id.
    std::vector<Challenge> challenges;
  };

  virtual ~Registry() = default;

  // Returns the new member's id. An id that has been removed never comes back.
  virtual Result<uint64_t> Join(Member member) = 0;
  // How long after the latest Join any member that the registry has lost may still have authority.
  virtual Duration former_term() const = 0;
  // Whether a call has failed because another cluster has replaced this one. That is permanent.
  virtual bool is_displaced() const = 0;
  virtual Result<HeartbeatReply> Heartbeat(uint64_t id) = 0;
  virtual Status Drain(uint64_t id, bool stopping) = 0;
  virtual Status SetWeight(uint64_t id, uint64_t weight) = 0;
  virtual Status Leave(uint64_t id) = 0;
  virtual Result<std::vector<Member>> ReadMembers() = 0;

  // A liveness hint for choosing whom to challenge. It may be wrong either way.
  virtual Status PublishLiveness(const Member& member) = 0;
  virtual Result<bool> SeemsSilent(uint64_t id) = 0;

  // Does nothing if the member has a challenge already, or is gone.
  virtual Status PutChallenge(const Member& member) = 0;
  // Removes the challenged member. False if the challenge no longer has that revision.
  virtual Result<bool> Remove(const Challenge& challenge) = 0;

  virtual Result<int64_t> ReadEpoch() = 0;
  virtual Result<ShardMap> ReadMap() = 0;
  // Compare-and-swap: returns false if the stored map's epoch is no longer `next.epoch`.
  virtual Result<bool> ReplaceMap(const ShardMap& next) = 0;
};

}  // namespace leasekv::cluster
