#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <mutex>

#include "common/cluster/registry.h"
#include "server/engine/engine.h"

namespace leasekv::server {

// A member's times, which all follow from the term of its lease in etcd.
struct ClusterTimes {
  Duration poll() const { return lease / 14; }
  Duration nap() const { return lease / 280; }
  Duration call() const { return lease / 7; }  // To etcd or to another member.
  // Of a target in the middle of a batch, whose keys wait. After it the batch's records are lost.
  Duration silence() const { return lease / 2; }
  // With a target that does not take its shards. Long enough for a dead one to expire.
  Duration patience() const { return 2 * lease; }

  Duration lease;
};

using ClusterLog = std::function<void(const std::string&)>;

// Keeps a server in its cluster: renews its lease, which is its authority, fetches the map, and
// plans the next one if that falls to it. Run has a thread to itself; any other may call the rest.
class Membership {
 public:
  struct View {
    uint64_t id = 0;
    std::shared_ptr<const cluster::ShardMap> map;  // Never null.
    bool ended = false;  // It joins again, under a new id, only after OnEmptied.
  };

  Membership(cluster::Registry& registry, cluster::Member self, Engine& engine,
             Ownership& ownership, const ClusterTimes& times, Clock& clock, ClusterLog log);

  // Joins, and takes the first step. Run does that too, but reports no failure.
  Status Start() { return Step(); }
  void Run();
  void Stop() { stopping_ = true; }
  // After Run. Its shards go to others at once, so no client may be trusting it for any.
  void Leave();

  View view() const;
  void OnEmptied();

  // Has the map fetched soon.
  void Hurry() { hurried_ = true; }

 private:
  Status Step();
  Status FetchMap();
  Status PlanMap();

  cluster::Registry& registry_;
  cluster::Member self_;
  Engine& engine_;
  Ownership& ownership_;
  const ClusterTimes times_;
  Clock& clock_;
  const ClusterLog log_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> hurried_ = false;

  mutable std::mutex mutex_;
  View view_{.map = std::make_shared<cluster::ShardMap>()};
};

}  // namespace leasekv::server
