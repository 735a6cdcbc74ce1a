#pragma once

#include "server/cluster/shard_manager.h"
#include "tests/sim/etcd.h"
#include "tests/sim/line.h"

namespace leasekv::sim {

// The threads that make the latest life of one server a member of the cluster.
class Member {
 public:
  // With `former`, it goes on in that one's place.
  Member(World& world, Etcd& etcd, Servers& servers, size_t number, const Member* former = nullptr);

  void CutOffFromEtcd(Time until);
  void CutOffFromMembers(Time until);

  // What SIGTERM does. False if it has been called before.
  bool Depart();

  // The first step of a restart in place. False if it is departing.
  bool Pause();
  // After Stop: whether its server's records are still those of a member.
  bool can_be_resumed() const { return !last_view_.ended && last_view_.id != 0; }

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
  bool manager_has_ended_ = false;
  server::Membership::View last_view_;
};

}  // namespace leasekv::sim
