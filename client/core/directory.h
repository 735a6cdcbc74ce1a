#pragma once

#include <memory>

#include "common/cluster/shard_map.h"
#include "common/fork.h"

namespace leasekv::client {

// The latest shard map that this process has. An old one only costs time: the servers, not the
// clients, keep a cluster linearizable. Any thread may call it.
class Directory {
 public:
  using Map = std::shared_ptr<const cluster::ShardMap>;

  explicit Directory(cluster::ShardMap map)
      : map_(std::make_shared<const cluster::ShardMap>(std::move(map))) {}
  virtual ~Directory() = default;

  // It changes with the map, and is cheap enough for every GET.
  uint64_t version() const { return version_.load(std::memory_order_acquire); }

  Map map() const {
    const std::lock_guard lock(ForkDetector::Mutex());
    return map_;
  }

  void Publish(Map map) {
    const std::lock_guard lock(ForkDetector::Mutex());
    map_.swap(map);
    ++version_;
  }

  // Reports a call that has waited for so long, which may mean that the map is out of date.
  virtual void OnDelay(Duration /*waited*/) {}
  // What keeps the map from changing, if a delay has brought that to light.
  virtual std::string Fault() const { return ""; }

 private:
  Map map_;
  std::atomic<uint64_t> version_ = 1;
};

}  // namespace leasekv::client
