#pragma once

#include <functional>
#include <map>

#include "common/cluster/registry.h"
#include "tests/sim/host.h"
#include "tests/sim/ledger.h"

namespace leasekv::sim {

// What etcd holds for a cluster. It tells the ledger of each change of the map that may lose keys.
class Etcd {
 public:
  class Link;

  Etcd(World& world, Ledger& ledger) : world_(world), ledger_(ledger) {}

  const cluster::ShardMap& map() const { return map_; }

  void GoDown(Time until);
  void DrainOne();
  // As a leader may that wakes from a stall.
  void EndLeasesEarly();

 private:
  bool Remove(uint64_t id, const Link& by);
  void Replace(const cluster::ShardMap& next, bool handover_lost_records);

  World& world_;
  Ledger& ledger_;
  std::map<uint64_t, cluster::Member> members_;
  std::map<uint64_t, cluster::Registry::Challenge> challenges_;
  std::map<uint64_t, Time> leases_;  // When each was last renewed.
  std::map<uint64_t, const Link*> joined_through_;
  int64_t last_challenge_ = 0;
  cluster::ShardMap map_;
  Time down_until_{0};
};

// One server's way to etcd. A call takes time, and may be lost on its way there or back, or
// take effect long after its caller has given up.
class Etcd::Link final : public cluster::Registry {
 public:
  Link(Etcd& etcd, Host& host) : etcd_(etcd), world_(etcd.world_), host_(host) {}

  Result<uint64_t> Join(cluster::Member member) override;
  Duration former_term() const override { return 0ns; }
  bool is_displaced() const override { return false; }
  Result<HeartbeatReply> Heartbeat(uint64_t id) override;
  Status Drain(uint64_t id, bool stopping) override;
  Status SetWeight(uint64_t id, uint64_t weight) override;
  Status Leave(uint64_t id) override;
  Result<std::vector<cluster::Member>> ReadMembers() override;
  Status PublishLiveness(const cluster::Member& member) override;
  Result<bool> SeemsSilent(uint64_t id) override;
  Status PutChallenge(const cluster::Member& member) override;
  Result<bool> Remove(const Challenge& challenge) override;
  Result<int64_t> ReadEpoch() override;
  Result<cluster::ShardMap> ReadMap() override;
  Result<bool> ReplaceMap(const cluster::ShardMap& next) override;

  void Resume(uint64_t id) { etcd_.joined_through_[id] = this; }

  std::function<bool(uint64_t id)> has_authority;  // Whether its server has it as that member.
  Time cut_until{0};
  bool lost_records = false;  // In a handover that is not yet in the map.

 private:
  template <typename Act>
  auto Call(const Act& act) -> Result<decltype(act())>;
  Status Travel();

  Etcd& etcd_;
  World& world_;
  Host& host_;
};

}  // namespace leasekv::sim
