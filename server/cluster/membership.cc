#include "server/cluster/membership.h"

#include "common/units.h"
#include "server/cluster/planner.h"

namespace leasekv::server {

using cluster::ShardMap;
using HeartbeatReply = cluster::Registry::HeartbeatReply;

Membership::Membership(cluster::Registry& registry, cluster::Member self, Engine& engine,
                       Ownership& ownership, const ClusterTimes& times, Clock& clock,
                       ClusterLog log)
    : Directory({}),
      registry_(registry),
      self_(std::move(self)),
      engine_(engine),
      ownership_(ownership),
      times_(times),
      clock_(clock),
      log_(std::move(log)),
      detector_(registry, times, clock) {
  self_.term = times.lease;
}

void Membership::Run() {
  for (Status last; !stopping_ && !left_;) {
    const Instant began = clock_.Now();
    const Goal goal = goal_;
    Status status = goal == Goal::kLeave ? Leave() : Step();
    if (status.ok() && !left_) status = AwaitNextStep(began, goal);
    if (!status.ok() && registry_.is_displaced()) return GiveUp(std::move(status));
    if (status.ok() != last.ok() && !stopping_)
      log_(status.ok() ? "etcd answers again" : std::string(status.message()));
    last = status;
    if (status.ok()) continue;
    do {
      clock_.SleepFor(times_.poll_interval());
    } while (!stopping_ && clock_.Now() < began + times_.heartbeat());
  }
}

// Meanwhile it looks out for silent members. Asked for a refresh, it only reads the epoch, since
// each heartbeat costs etcd a write to its disk.
Status Membership::AwaitNextStep(Instant last_step, Goal goal) {
  const Instant due = detector_.next_due();
  for (Instant now = last_step, look_at = now;;) {
    if (now >= look_at) {
      LEASEKV_ASSIGN_OR_RETURN(const bool challenged, detector_.ChallengeSilent(self_.id, next_));
      if (challenged) return {};  // Its term starts when a heartbeat finds it.
      look_at = now + times_.heartbeat() / 3;
    }
    clock_.SleepFor(times_.poll_interval());
    now = clock_.Now();
    if (stopping_ || goal_ != goal || now >= std::min(due, last_step + times_.heartbeat()))
      return {};
    // Another member may have seen a challenge sooner, and be about to change the map.
    if (!refresh_requested_.exchange(false) && now + 2 * times_.heartbeat() < due) continue;
    LEASEKV_ASSIGN_OR_RETURN(const int64_t epoch, registry_.ReadEpoch());
    if (epoch != view().map->epoch) return {};
  }
}

Status Membership::Step() {
  if (view().ended) return {};
  if (self_.id == 0) {
    if (goal_ != Goal::kStay) return {};
    LEASEKV_ASSIGN_OR_RETURN(self_.id, registry_.Join(self_));
    if (const Duration term = registry_.former_term(); term > 0ns) {
      log_(StrCat("members that etcd has lost may still be serving, so it waits ",
                  FormatDuration(term)));
      plans_from_ = std::max(plans_from_, clock_.Now() + term);
    }
    const std::lock_guard lock(mutex_);
    view_.id = self_.id;
  }
  const ServerTime sent_at = engine_.Now();
  LEASEKV_ASSIGN_OR_RETURN(const HeartbeatReply reply, registry_.Heartbeat(self_.id));
  if (reply.state != HeartbeatReply::State::kMember) {
    End(reply.state);
    return {};
  }
  ownership_.SetAuthority(sent_at + proto::SafePartOf(times_.lease));
  next_ = reply.next;
  detector_.Note(reply.challenges);
  if (reply.epoch != view().map->epoch) LEASEKV_RETURN_IF_ERROR(FetchMap(reply.epoch));
  LEASEKV_RETURN_IF_ERROR(registry_.PublishLiveness(self_));

  // It may have restarted in place with another --memory.
  const Map known = map();
  if (const uint16_t own = known->NumberOf(self_.id);
      own != ShardMap::kNobody && known->members[own].weight != self_.weight)
    LEASEKV_RETURN_IF_ERROR(registry_.SetWeight(self_.id, self_.weight));
  if (goal_ != Goal::kStay && !self_.stopping) {
    LEASEKV_RETURN_IF_ERROR(registry_.Drain(self_.id, /*stopping=*/true));
    self_.stopping = true;
  }
  LEASEKV_ASSIGN_OR_RETURN(const bool has_removed, detector_.RemoveOverdue());
  return reply.plans || has_removed || self_.stopping ? PlanMap() : Status();
}

void Membership::End(HeartbeatReply::State why) {
  ownership_.SetAuthority({});
  self_.id = next_ = 0;
  detector_.Forget();
  const bool restored = why == HeartbeatReply::State::kRestored;
  log_(StrCat(restored ? "etcd has gone back to an earlier state" : "the others have removed it",
              ", so it drops its records and joins again"));
  // Members that etcd has forgotten may have their authority for another term.
  if (restored) plans_from_ = std::max(plans_from_, clock_.Now() + times_.lease);
  const std::lock_guard lock(mutex_);
  view_.ended = true;
  if (restored) Publish(std::make_shared<ShardMap>());  // Its epoch may come again.
}

void Membership::GiveUp(Status why) {
  ownership_.SetAuthority({});
  self_.id = 0;
  const std::lock_guard lock(mutex_);
  view_.ended = true;
  Publish(std::make_shared<ShardMap>());
  failure_ = std::move(why);
}

Status Membership::failure() const {
  const std::lock_guard lock(mutex_);
  return view_.ended ? Status() : failure_;
}

Status Membership::FetchMap(int64_t least_epoch) {
  LEASEKV_ASSIGN_OR_RETURN(ShardMap map, registry_.ReadMap());
  if (map.epoch < least_epoch)
    return Error(Code::kUnavailable, "etcd gives an older map than it did before");
  const uint16_t own = map.NumberOf(self_.id);
  // It stays drained if it has to join again.
  if (own != ShardMap::kNobody) self_.draining = map.members[own].draining;
  auto shared = std::make_shared<const ShardMap>(std::move(map));
  const std::lock_guard lock(mutex_);
  Publish(std::move(shared));
  return {};
}

// Two members may both think that it falls to them. Only one replaces a given map.
Status Membership::PlanMap() {
  if (clock_.Now() < plans_from_) return {};
  const std::shared_ptr<const ShardMap> map = view().map;
  LEASEKV_ASSIGN_OR_RETURN(std::vector<cluster::Member> living, registry_.ReadMembers());
  const ShardMap next = Plan(*map, std::move(living));
  if (next == *map) return {};
  LEASEKV_ASSIGN_OR_RETURN(const bool replaced, registry_.ReplaceMap(next));
  if (replaced && map->epoch == 0) log_("it is the first member of a new cluster");
  return FetchMap(map->epoch);
}

Status Membership::Leave() {
  if (self_.id != 0 && !left_) {
    LEASEKV_RETURN_IF_ERROR(registry_.Leave(self_.id));
    // If this fails, another member takes it off the map.
    if (FetchMap(view().map->epoch).ok()) (void)PlanMap();
  }
  left_ = true;
  return {};
}

Membership::View Membership::view() const {
  const std::lock_guard lock(mutex_);
  return {view_.id, map(), view_.ended};
}

void Membership::OnEmptied() {
  const std::lock_guard lock(mutex_);
  view_.id = 0;
  view_.ended = false;
}

}  // namespace leasekv::server
