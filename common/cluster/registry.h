#pragma once

#include "common/clock.h"
#include "common/cluster/shard_map.h"
#include "common/result.h"

namespace leasekv::cluster {

// Where a cluster keeps its members and its map. Its calls block. One thread at a time.
class Registry {
 public:
  struct Standing {
    Duration ttl{0};     // From when Renew was called. Zero if the membership has ended.
    bool plans = false;  // This member is the one that keeps the map in step with the members.
    int64_t epoch = 0;
  };

  virtual ~Registry() = default;

  // Returns the new member's id. It stays a member for as long as it renews within each `ttl`.
  virtual Result<uint64_t> Join(Member member, Duration ttl) = 0;
  virtual Result<Standing> Renew(uint64_t id) = 0;
  virtual Status Leave(uint64_t id) = 0;
  virtual Result<std::vector<Member>> ReadMembers() = 0;

  virtual Result<ShardMap> ReadMap() = 0;
  // False if the stored map is no longer the one of `next.epoch`.
  virtual Result<bool> ReplaceMap(const ShardMap& next) = 0;
};

}  // namespace leasekv::cluster
