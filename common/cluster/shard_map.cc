#include "common/cluster/shard_map.h"

#include <algorithm>

namespace leasekv::cluster {

// Rendezvous hashing (Thaler and Ravishankar): each shard goes to the server that scores highest.
ShardMap ShardMap::Of(std::span<const std::string> addresses) {
  ShardMap map;
  map.is_fixed_list = true;
  std::vector<uint64_t> best(kShards);
  for (const std::string& address : addresses) {
    for (size_t shard = 0; shard < kShards; ++shard) {
      const uint64_t score = Hash(address, shard);
      if (score < best[shard]) continue;
      best[shard] = score;
      map.places[shard].owner = map.members.size();
    }
    map.members.push_back({.address = address});
  }
  return map;
}

uint16_t ShardMap::NumberOf(uint64_t id) const {
  const auto found = std::ranges::find(members, id, &Member::id);
  return found == members.end() ? kNobody : found - members.begin();
}

std::vector<std::string> ShardMap::Addresses() const {
  std::vector<std::string> addresses;
  for (const Member& member : members) {
    if (Find(member.address) == &member) addresses.push_back(member.address);
  }
  return addresses;
}

const Member* ShardMap::Find(std::string_view address) const {
  const auto found = std::ranges::find(members, address, &Member::address);
  return found == members.end() ? nullptr : &*found;
}

}  // namespace leasekv::cluster
