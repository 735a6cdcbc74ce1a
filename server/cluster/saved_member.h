#pragma once

#include "common/cluster/etcd_registry.h"
#include "server/cluster/duty.h"

namespace leasekv::server {

// What a member that restarts in place leaves to its successor.
struct SavedMember {
  std::string cluster;
  std::string address;
  uint64_t id = 0;
  Duration term{0};
  cluster::EtcdRegistry::History history;
  std::vector<Duty> duties;  // For each shard.
};

}  // namespace leasekv::server
