#pragma once

#include <list>
#include <vector>

#include "tests/sim/client_process.h"
#include "tests/sim/list_operator.h"
#include "tests/sim/member.h"

namespace leasekv::sim {

// Starts the servers and the clients, and does to them what the plan says.
class Cluster {
 public:
  Cluster(World& world, Ledger& ledger)
      : world_(world),
        ledger_(ledger),
        etcd_(world, ledger),
        servers_(world.plan.servers),
        members_(world.plan.servers) {}

  // On a thread of its own. Returns when the faults are over and every client has finished.
  void Run();

 private:
  void Inflict(Fault fault);
  void InflictOnMember(Fault fault, size_t number, Time until);
  void StartServer(size_t number);
  void RestartServer(size_t number);
  void RestartInOrder(size_t number);
  void StopMember(size_t number);
  void AwaitUnsyncedWrite();
  void ChangeClock(Host& host);
  ClientProcess* StartClient();

  World& world_;
  Ledger& ledger_;
  Platter platter_;
  Etcd etcd_;
  Servers servers_;
  std::vector<std::list<Member>> members_;  // In a cluster, one for each life.
  std::list<ClientProcess> clients_;        // The dead too: their threads take a while to end.
  std::vector<ClientProcess*> living_;
  std::optional<ListOperator> operator_;
};

}  // namespace leasekv::sim
