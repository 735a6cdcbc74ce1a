#pragma once

#include <list>
#include <vector>

#include "tests/sim/client_process.h"

namespace leasekv::sim {

// Starts the server and the clients, and does to them what the plan says.
class Cluster {
 public:
  Cluster(World& world, Ledger& ledger) : world_(world), ledger_(ledger) {}

  // On a thread of its own. Returns when the faults are over and every client has finished.
  void Run();

 private:
  void Inflict(Fault fault);
  void RestartServer();
  void ChangeClock(Host& host);
  ClientProcess* StartClient();

  World& world_;
  Ledger& ledger_;
  Platter platter_;
  ServerLives servers_;
  std::list<ClientProcess> clients_;  // The dead too: their threads take a while to end.
  std::vector<ClientProcess*> living_;
};

}  // namespace leasekv::sim
