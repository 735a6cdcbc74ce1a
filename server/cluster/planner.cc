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

// Members keep the order in which they joined.
ShardMap WithoutDeadMembers(const ShardMap& map, std::vector<Member> living) {
  std::stable_sort(living.begin(), living.end(), [&](const Member& a, const Member& b) {
    return map.NumberOf(a.id) < map.NumberOf(b.id);
  });
  ShardMap next{map.epoch, std::move(living)};
  next.cluster = map.cluster;
  std::vector<uint16_t> numbers;
  numbers.reserve(map.members.size());
  for (const Member& member : map.members) {
    numbers.push_back(next.NumberOf(member.id));
    if (numbers.back() != kNobody) next.members[numbers.back()].lost_records = member.lost_records;
  }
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

// Shards go only to the members with the lowest penalty. A member whose address a later member has
// taken gets the highest, since it is about to be removed.
int Penalty(std::span<const Member> it_and_later) {
  const Member& member = it_and_later[0];
  const bool replaced =
      std::any_of(it_and_later.begin() + 1, it_and_later.end(),
                  [&](const Member& later) { return later.address == member.address; });
  if (replaced) return 3;
  if (member.stopping) return 2;
  return member.draining ? 1 : 0;
}

std::vector<double> FairShares(std::span<const Member> members) {
  std::vector<int> penalties(members.size());
  for (size_t i = 0; i < members.size(); ++i) penalties[i] = Penalty(members.subspan(i));
  const int least = *std::min_element(penalties.begin(), penalties.end());
  std::vector<double> shares(members.size());
  for (size_t i = 0; i < members.size(); ++i)
    shares[i] = penalties[i] == least ? static_cast<double>(members[i].weight) : 0;
  const double total = std::accumulate(shares.begin(), shares.end(), 0.0);
  for (double& share : shares) share *= kShards / total;
  return shares;
}

// How many shards each member should gain, or give away if the number is negative.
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
      // While another's surplus is still on its way to it, a member must not give in its place.
      const bool may_give = free_to_go[member] + changes[member] > 0 && surplus(member) > 0;
      if (may_give && (!giver || surplus(member) > surplus(*giver))) giver = member;
    }
    if (unowned == 0) {
      // Move a shard only if that brings the two members closer by more than rounding error.
      if (!giver || surplus(*giver) - surplus(taker) < 1.001) return changes;
      --changes[*giver];
    }
    ++changes[taker];
  }
}

}  // namespace

ShardMap Plan(const ShardMap& map, std::vector<Member> living) {
  if (living.empty()) return map;
  ShardMap next = WithoutDeadMembers(map, std::move(living));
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
