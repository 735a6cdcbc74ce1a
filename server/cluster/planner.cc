#include "server/cluster/planner.h"

#include <algorithm>
#include <numeric>
#include <optional>

namespace leasekv::server {
namespace {

using cluster::kShards;
using cluster::Member;
using cluster::ShardMap;
constexpr uint16_t kNobody = ShardMap::kNobody;

// Members stay in the order in which they came.
ShardMap WithoutTheDead(const ShardMap& map, std::vector<Member> living) {
  std::stable_sort(living.begin(), living.end(), [&](const Member& a, const Member& b) {
    return map.NumberOf(a.id) < map.NumberOf(b.id);
  });
  ShardMap next{map.epoch, std::move(living)};
  std::vector<uint16_t> numbers;
  numbers.reserve(map.members.size());
  for (const Member& member : map.members) numbers.push_back(next.NumberOf(member.id));
  const auto renumbered = [&](uint16_t old) { return old == kNobody ? kNobody : numbers[old]; };
  for (size_t shard = 0; shard < kShards; ++shard) {
    const uint16_t owner = renumbered(map.places[shard].owner);
    const uint16_t target = renumbered(map.places[shard].target);
    next.places[shard] = owner == kNobody || target == kNobody
                             ? ShardMap::Place{std::min(owner, target)}
                             : ShardMap::Place{owner, target, map.places[shard].move};
  }
  return next;
}

// A member whose address a later one has taken is about to expire, and its share goes there.
std::vector<double> FairShares(const std::vector<Member>& members) {
  std::vector<double> shares;
  for (auto member = members.begin(); member != members.end(); ++member) {
    const bool replaced = std::any_of(member + 1, members.end(), [&](const Member& later) {
      return later.address == member->address;
    });
    shares.push_back(member->draining || replaced ? 0 : static_cast<double>(member->weight));
  }
  if (*std::max_element(shares.begin(), shares.end()) == 0) {
    std::transform(members.begin(), members.end(), shares.begin(),
                   [](const Member& member) { return static_cast<double>(member.weight); });
  }
  const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
  for (double& share : shares) share *= kShards / total;
  return shares;
}

// How many shards each member is to gain, or if negative to give.
std::vector<int> Changes(const ShardMap& map) {
  const std::vector<double> shares = FairShares(map.members);
  std::vector<int> bound_for(shares.size());
  std::vector<int> free_to_go(shares.size());
  int unowned = 0;
  for (const auto& [owner, target, move] : map.places) {
    if (owner == kNobody) {
      ++unowned;
      continue;
    }
    ++bound_for[target == kNobody ? owner : target];
    free_to_go[owner] += target == kNobody ? 1 : 0;
  }

  std::vector<int> changes(shares.size());
  const auto surplus = [&](size_t member) {
    return shares[member] == 0 ? kShards : bound_for[member] + changes[member] - shares[member];
  };
  for (;; unowned = std::max(unowned - 1, 0)) {
    size_t taker = 0;
    std::optional<size_t> giver;
    for (size_t member = 0; member < shares.size(); ++member) {
      if (surplus(member) < surplus(taker)) taker = member;
      if (free_to_go[member] + changes[member] > 0 && (!giver || surplus(member) > surplus(*giver)))
        giver = member;
    }
    if (unowned == 0) {
      // A move must make the two more even, by more than rounding could.
      if (!giver || surplus(*giver) - surplus(taker) < 1.001) return changes;
      --changes[*giver];
    }
    ++changes[taker];
  }
}

}  // namespace

ShardMap Plan(const ShardMap& map, std::vector<Member> living) {
  if (living.empty()) return map;
  ShardMap next = WithoutTheDead(map, std::move(living));
  std::vector<int> changes = Changes(next);
  uint16_t taker = 0;
  const auto next_taker = [&] {
    while (changes[taker] <= 0) ++taker;
    --changes[taker];
    return taker;
  };
  for (auto& [owner, target, move] : next.places) {
    if (owner == kNobody) {
      owner = next_taker();
    } else if (target == kNobody && changes[owner] < 0) {
      ++changes[owner];
      target = next_taker();
      move = map.epoch;
    }
  }
  return next;
}

}  // namespace leasekv::server
