#pragma once

#include <thread>

#include "common/cluster/etcd_registry.h"
#include "server/cluster/options.h"
#include "server/cluster/saved_member.h"
#include "server/cluster/shard_manager.h"
#include "server/net/access.h"

namespace leasekv::server {

// A server's part in a cluster: a Membership and a ShardManager, on threads, with etcd and the
// network.
class Node {
 public:
  // With `former`, the engine has that member's records, and it goes on in its place.
  static Result<std::unique_ptr<Node>> Join(ClusterOptions options, const cluster::Member& self,
                                            Engine& engine, const Access& access,
                                            const std::optional<SavedMember>& former);
  // Asks etcd whether that member still has its shards.
  static Result<bool> IsStillMember(const ClusterOptions& options, const SavedMember& former);

  // Nothing may be served any more.
  ~Node();

  Membership& membership() { return membership_; }
  client::Context& members() { return members_; }  // For calls to the other members.
  const std::string& full_name() const { return full_name_; }

  // Hands its shards over, while the server still serves, and logs what came of it.
  void Leave(const Deadline::Cancelled& interrupted);

  // For a restart in place, which a drained member does not make. Pause comes while the server
  // still serves, and Save after that. It gives nothing if the member has been removed.
  bool is_drained() const;
  void Pause();
  std::optional<SavedMember> Save();

 private:
  Node(const ClusterOptions& options, const cluster::Member& self, Engine& engine,
       const Access& access);

  const ClusterTimes times_;
  const std::string name_;
  const std::string address_;
  bool keeps_its_place_ = false;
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
