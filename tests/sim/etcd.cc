#include "tests/sim/etcd.h"

namespace leasekv::sim {
namespace {

using cluster::ShardMap;

uint64_t IdOf(const ShardMap& map, uint16_t number) {
  return number == ShardMap::kNobody ? 0 : map.members[number].id;
}

}  // namespace

void Etcd::GoDown(Time until) { down_until_ = std::max(down_until_, until); }

void Etcd::DrainOne() {
  if (members_.empty()) return;
  cluster::Member& member =
      std::next(members_.begin(), static_cast<ptrdiff_t>(world_.dice.Below(members_.size())))
          ->second;
  member.draining = member.stopping || !member.draining;
}

void Etcd::EndLeasesEarly() {
  world_.tally.Add(Seen::kEarlyExpiry, leases_.size());
  leases_.clear();
}

// Clients seldom look at the right moment to show a gap in the fence, so it is checked here too.
bool Etcd::Remove(uint64_t id, const Link& by) {
  if (const Link* own = joined_through_.at(id); own != &by && own->has_authority(id))
    world_.Fail(kInconsistent, "member ", id, " was removed while it had authority");
  world_.Trace("etcd: member ", id, " is gone");
  challenges_.erase(id);
  return members_.erase(id) > 0;
}

void Etcd::Replace(const ShardMap& next, bool handover_lost_records) {
  // A handover may end a TTL a little early, and a large value may find no room.
  handover_lost_records |= world_.plan.ttl_chance > 0 || world_.plan.largest_value > 1000;
  for (uint64_t key = 0; key < world_.plan.all_keys(); ++key) {
    const size_t shard = cluster::ShardOf(ledger_.KeyName(key));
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
auto Etcd::Link::Call(const Act& act) -> Result<decltype(act())> {
  LEASEKV_RETURN_IF_ERROR(Travel());
  if (world_.Strikes(world_.plan.late_chance / 4)) {
    world_.scheduler.Spawn([this, act] {
      world_.scheduler.SleepUntil(world_.EndOfFault());
      world_.tally.Add(Seen::kLateCommit);
      act();
    });
    return Error(Code::kUnavailable, "etcd does not answer");
  }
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

Result<uint64_t> Etcd::Link::Join(cluster::Member member) {
  member.id = world_.dice.Next() | 1;
  return Call([this, member] {
    etcd_.members_[member.id] = member;
    etcd_.joined_through_[member.id] = this;
    etcd_.leases_[member.id] = world_.now();
    return member.id;
  });
}

Result<cluster::Registry::HeartbeatReply> Etcd::Link::Heartbeat(uint64_t id) {
  return Call([this, id]() -> HeartbeatReply {
    const auto& members = etcd_.members_;
    world_.tally.Add(Seen::kAnsweredChallenge, etcd_.challenges_.erase(id));
    if (!members.contains(id)) {
      world_.tally.Add(Seen::kLateReturn);
      return {};
    }
    const auto next = members.upper_bound(id);
    HeartbeatReply reply{.state = HeartbeatReply::State::kMember,
                         .plans = id == members.begin()->first,
                         .epoch = etcd_.map_.epoch,
                         .next = (next == members.end() ? members.begin() : next)->first};
    for (const auto& [member, challenge] : etcd_.challenges_) reply.challenges.push_back(challenge);
    return reply;
  });
}

Status Etcd::Link::Drain(uint64_t id, bool stopping) {
  return Call([this, id, stopping] {
           const auto member = etcd_.members_.find(id);
           if (member == etcd_.members_.end()) return false;
           member->second.stopping |= stopping;
           return member->second.draining = true;
         })
      .status();
}

Status Etcd::Link::SetWeight(uint64_t id, uint64_t weight) {
  return Call([this, id, weight] {
           if (etcd_.members_.contains(id)) etcd_.members_[id].weight = weight;
           return true;
         })
      .status();
}

Status Etcd::Link::Leave(uint64_t id) {
  return Call([this, id] { return etcd_.Remove(id, *this); }).status();
}

Result<std::vector<cluster::Member>> Etcd::Link::ReadMembers() {
  return Call([this] {
    std::vector<cluster::Member> members;
    members.reserve(etcd_.members_.size());
    for (const auto& [id, member] : etcd_.members_) members.push_back(member);
    return members;
  });
}

Status Etcd::Link::PublishLiveness(const cluster::Member& member) {
  return Call([this, id = member.id] { return etcd_.leases_[id] = world_.now(); }).status();
}

Result<bool> Etcd::Link::SeemsSilent(uint64_t id) {
  return Call([this, id] {
    const auto lease = etcd_.leases_.find(id);
    return lease == etcd_.leases_.end() ||
           world_.now() - lease->second > world_.plan.etcd_lease / 6;
  });
}

Status Etcd::Link::PutChallenge(const cluster::Member& member) {
  return Call([this, id = member.id, term = member.term] {
           return etcd_.members_.contains(id) &&
                  etcd_.challenges_.try_emplace(id, Challenge{id, ++etcd_.last_challenge_, term})
                      .second;
         })
      .status();
}

Result<bool> Etcd::Link::Remove(const Challenge& challenge) {
  return Call([this, challenge] {
    const auto stored = etcd_.challenges_.find(challenge.member);
    return stored != etcd_.challenges_.end() && stored->second.revision == challenge.revision &&
           etcd_.Remove(challenge.member, *this);
  });
}

Result<int64_t> Etcd::Link::ReadEpoch() {
  return Call([this] { return etcd_.map_.epoch; });
}

Result<ShardMap> Etcd::Link::ReadMap() {
  return Call([this] { return etcd_.map_; });
}

Result<bool> Etcd::Link::ReplaceMap(const ShardMap& next) {
  return Call([this, next] {
    const bool current = next.epoch == etcd_.map_.epoch;
    if (current) etcd_.Replace(next, std::exchange(lost_records, false));
    return current;
  });
}

}  // namespace leasekv::sim
