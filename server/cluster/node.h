#pragma once

#include <thread>

#include "common/cluster/etcd_registry.h"
#include "server/cluster/options.h"
#include "server/cluster/shard_manager.h"
#include "server/net/access.h"

namespace leasekv::server {

// A server's part in a cluster: a Membership and a ShardManager, on threads, with etcd and the
// network.
class Node {
 public:
  static Result<std::unique_ptr<Node>> Join(const ClusterOptions& options,
                                            const cluster::Member& self, Engine& engine,
                                            const Access& access);
  // Nothing may be served any more.
  ~Node();

  Membership& membership() { return membership_; }
  client::Context& members() { return members_; }  // For calls to the other members.
  const std::string& full_name() const { return full_name_; }

  // Hands its shards over, while the server still serves, and logs what came of it.
  void Leave(const Deadline::Cancelled& interrupted);

 private:
  Node(const ClusterOptions& options, const cluster::Member& self, Engine& engine,
       const Access& access);

  const ClusterTimes times_;
  Engine& engine_;
  Ownership& ownership_;
  std::string full_name_;
  cluster::EtcdRegistry membership_registry_;
  cluster::EtcdRegistry manager_registry_;
  Membership membership_;
  client::Context members_;
  ShardManager manager_;
  std::thread membership_thread_;
  std::thread manager_thread_;
};

}  // namespace leasekv::server
