#include "tests/sim/etcd.h"

namespace leasekv::sim {
namespace {

using cluster::ShardMap;

uint64_t IdOf(const ShardMap& map, uint16_t number) {
  return number == ShardMap::kNobody ? 0 : map.members[number].id;
}

}  // namespace

// As soon as a clock that is 10% fast could have it.
Time Etcd::NewEnd() const {
  return std::max(world_.now(), down_until_) + Scale(world_.plan.etcd_lease, 1 / 1.1);
}

// A new leader starts every lease again.
void Etcd::GoDown(Time until) {
  ExpireLeases();
  down_until_ = std::max(down_until_, until);
  for (auto& [id, lease] : leases_) lease.ends = NewEnd();
}

void Etcd::DrainOne() {
  if (!leases_.empty())
    std::next(leases_.begin(), static_cast<ptrdiff_t>(world_.dice.Below(leases_.size())))
        ->second.member.draining ^= true;
}

void Etcd::ExpireLeases() {
  std::erase_if(leases_, [this](const auto& held) { return held.second.ends <= world_.now(); });
}

void Etcd::Replace(const ShardMap& next, bool handover_lost_records) {
  // A handover may end a TTL a little early, and a large value may find no room.
  handover_lost_records |= world_.plan.ttl_chance > 0 || world_.plan.largest_value > 1000;
  for (uint64_t key = 0; key < world_.plan.keys; ++key) {
    const size_t shard = cluster::ShardOf(Ledger::KeyName(key));
    const uint64_t owner = IdOf(map_, map_.places[shard].owner);
    const uint64_t target = IdOf(map_, map_.places[shard].target);
    const auto died = [&](uint64_t id) {
      return id != 0 && next.NumberOf(id) == ShardMap::kNobody;
    };
    const bool changes_hands = owner != 0 && IdOf(next, next.places[shard].owner) != owner;
    if (changes_hands) {
      world_.tally.Add(died(owner) ? Seen::kTakeover : Seen::kHandover);
      world_.Trace("etcd: key ", key, " goes to ", next.members[next.places[shard].owner].address);
    }
    if (!died(owner) && !died(target) && !(changes_hands && handover_lost_records)) continue;
    ledger_.Record({.kind = history::Event::Kind::kDelete,
                    .key = key,
                    .code = Code::kUnknownOutcome,
                    .start = world_.now(),
                    .end = world_.now()});
  }
  map_ = next;
  ++map_.epoch;
}

template <typename Act>
auto Etcd::Link::Call(Act act) -> Result<decltype(act())> {
  LEASEKV_RETURN_IF_ERROR(Travel());
  etcd_.ExpireLeases();
  auto result = act();
  LEASEKV_RETURN_IF_ERROR(Travel());
  return result;
}

Status Etcd::Link::Travel() {
  host_.SleepFor(world_.dice.UpTo(world_.plan.latency));
  if (world_.Strikes(world_.plan.late_chance / 4)) world_.scheduler.SleepUntil(world_.EndOfFault());
  if (world_.now() >= std::max(cut_until, etcd_.down_until_)) return {};
  return Error(Code::kUnavailable, "no way to etcd");
}

Result<uint64_t> Etcd::Link::Join(cluster::Member member, Duration /*ttl*/) {
  return Call([&] {
    member.id = world_.dice.Next() | 1;
    etcd_.leases_[member.id] = {member, etcd_.NewEnd()};
    return member.id;
  });
}

Result<cluster::Registry::Standing> Etcd::Link::Renew(uint64_t id) {
  return Call([&]() -> Standing {
    const auto held = etcd_.leases_.find(id);
    if (held == etcd_.leases_.end()) {
      world_.tally.Add(Seen::kLostLease);
      return {};
    }
    held->second.ends = etcd_.NewEnd();
    return {world_.plan.etcd_lease, held == etcd_.leases_.begin(), etcd_.map_.epoch};
  });
}

Result<std::vector<cluster::Member>> Etcd::Link::ReadMembers() {
  return Call([&] {
    std::vector<cluster::Member> members;
    members.reserve(etcd_.leases_.size());
    for (const auto& [id, lease] : etcd_.leases_) members.push_back(lease.member);
    return members;
  });
}

Result<ShardMap> Etcd::Link::ReadMap() {
  return Call([&] { return etcd_.map_; });
}

Result<bool> Etcd::Link::ReplaceMap(const ShardMap& next) {
  return Call([&] {
    const bool current = next.epoch == etcd_.map_.epoch;
    if (current) etcd_.Replace(next, std::exchange(lost_records, false));
    return current;
  });
}

}  // namespace leasekv::sim
