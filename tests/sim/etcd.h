#pragma once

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

 private:
  struct Lease {
    cluster::Member member;
    Time ends;
  };

  Time NewEnd() const;
  void ExpireLeases();
  void Replace(const cluster::ShardMap& next, bool handover_lost_records);

  World& world_;
  Ledger& ledger_;
  std::map<uint64_t, Lease> leases_;
  cluster::ShardMap map_;
  Time down_until_{0};
};

// One server's way to etcd. A call takes time, and may be lost on its way there or back.
class Etcd::Link final : public cluster::Registry {
 public:
  Link(Etcd& etcd, Host& host) : etcd_(etcd), world_(etcd.world_), host_(host) {}

  Result<uint64_t> Join(cluster::Member member, Duration ttl) override;
  Result<Standing> Renew(uint64_t id) override;
  Status Leave(uint64_t /*id*/) override {
    return Error(Code::kUnavailable, "a simulated server only crashes");
  }
  Result<std::vector<cluster::Member>> ReadMembers() override;
  Result<cluster::ShardMap> ReadMap() override;
  Result<bool> ReplaceMap(const cluster::ShardMap& next) override;

  Time cut_until{0};
  bool lost_records = false;  // In a handover that is not yet in the map.

 private:
  template <typename Act>
  auto Call(Act act) -> Result<decltype(act())>;
  Status Travel();

  Etcd& etcd_;
  World& world_;
  Host& host_;
};

}  // namespace leasekv::sim
