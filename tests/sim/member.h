#pragma once

#include "server/cluster/shard_manager.h"
#include "tests/sim/etcd.h"
#include "tests/sim/line.h"

namespace leasekv::sim {

// The threads that make the latest life of one server a member of the cluster.
class Member {
 public:
  Member(World& world, Etcd& etcd, Servers& servers, size_t number);

  void CutOffFromEtcd(Time until);
  void CutOffFromMembers(Time until);

  // What SIGTERM does. False if it has been called before.
  bool Depart();

  // Nothing more is heard of it.
  void Stop();

 private:
  client::Environment ForwardingEnvironment();
  void Log(const std::string& news);

  World& world_;
  ServerProcess& server_;
  server::Ownership& ownership_;
  Etcd::Link membership_link_;
  Etcd::Link manager_link_;
  std::deque<Line> lines_;  // To each server for handovers, and then to each for forwarding.
  server::Membership membership_;
  client::Context members_;
  server::ShardManager manager_;
  bool departing_ = false;
};

}  // namespace leasekv::sim
