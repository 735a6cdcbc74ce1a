#include "server/cluster/membership.h"

#include "server/cluster/planner.h"

namespace leasekv::server {

using cluster::ShardMap;

Membership::Membership(cluster::Registry& registry, cluster::Member self, Engine& engine,
                       Ownership& ownership, const ClusterTimes& times, Clock& clock,
                       ClusterLog log)
    : registry_(registry),
      self_(std::move(self)),
      engine_(engine),
      ownership_(ownership),
      times_(times),
      clock_(clock),
      log_(std::move(log)) {}

void Membership::Run() {
  for (Status last; !stopping_;) {
    hurried_ = false;
    const Status status = Step();
    if (status.ok() != last.ok())
      log_(status.ok() ? "etcd answers again" : std::string(status.message()));
    last = status;
    Deadline next(clock_, times_.poll());
    do {
      clock_.SleepFor(times_.nap());
    } while (!next.Passed() && !stopping_ && !(hurried_ && status.ok()));
  }
}

Status Membership::Step() {
  if (view().ended) return {};
  if (self_.id == 0) {
    LEASEKV_ASSIGN_OR_RETURN(self_.id, registry_.Join(self_, times_.lease));
    const std::lock_guard lock(mutex_);
    view_.id = self_.id;
  }
  const ServerTime asked_at = engine_.Now();
  LEASEKV_ASSIGN_OR_RETURN(const cluster::Registry::Standing standing, registry_.Renew(self_.id));
  if (standing.ttl == 0ns) {
    ownership_.SetAuthority({});
    log_("its lease in etcd has ended, so it drops its records and joins again");
    self_.id = 0;
    const std::lock_guard lock(mutex_);
    view_.ended = true;
    return {};
  }
  ownership_.SetAuthority(asked_at + proto::SafePartOf(standing.ttl));
  if (standing.epoch != view().map->epoch) LEASEKV_RETURN_IF_ERROR(FetchMap());
  return standing.plans ? PlanMap() : Status();
}

Status Membership::FetchMap() {
  LEASEKV_ASSIGN_OR_RETURN(ShardMap map, registry_.ReadMap());
  const uint16_t own = map.NumberOf(self_.id);
  // It stays drained if it has to join again.
  if (own != ShardMap::kNobody) self_.draining = map.members[own].draining;
  auto shared = std::make_shared<const ShardMap>(std::move(map));
  const std::lock_guard lock(mutex_);
  view_.map = std::move(shared);
  return {};
}

// Two members may both think that it falls to them. Only one replaces a given map.
Status Membership::PlanMap() {
  const std::shared_ptr<const ShardMap> map = view().map;
  LEASEKV_ASSIGN_OR_RETURN(std::vector<cluster::Member> living, registry_.ReadMembers());
  const ShardMap next = Plan(*map, std::move(living));
  if (next == *map) return {};
  LEASEKV_ASSIGN_OR_RETURN(const bool replaced, registry_.ReplaceMap(next));
  if (replaced && map->epoch == 0) log_("it is the first member of a new cluster");
  return FetchMap();
}

// If this fails, the lease runs out.
void Membership::Leave() {
  if (self_.id != 0) (void)registry_.Leave(self_.id);
}

Membership::View Membership::view() const {
  const std::lock_guard lock(mutex_);
  return view_;
}

void Membership::OnEmptied() {
  const std::lock_guard lock(mutex_);
  view_.id = 0;
  view_.ended = false;
}

}  // namespace leasekv::server
