#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "common/clock.h"
#include "common/cluster/shard_map.h"
#include "common/result.h"

namespace leasekv::client {

// The latest shard map that this process has. An old one only costs time: the servers, not the
// clients, keep a cluster linearizable. Any thread may call it.
class Directory {
 public:
  explicit Directory(cluster::ShardMap map) { Publish(std::move(map)); }
  virtual ~Directory() = default;

  // It changes with the map, and is cheap enough for every GET.
  uint64_t version() const { return version_.load(std::memory_order_relaxed); }

  std::shared_ptr<const cluster::ShardMap> map() const {
    const std::lock_guard lock(mutex_);
    return map_;
  }

  // For when calls have been held up, in case the watch has gone silent.
  virtual void Doubt() {}

  // What keeps the map from changing, as far as Doubt has found out. Empty if nothing does.
  virtual std::string Fault() const { return ""; }

  void Publish(cluster::ShardMap map) {
    auto shared = std::make_shared<const cluster::ShardMap>(std::move(map));
    const std::lock_guard lock(mutex_);
    map_ = std::move(shared);
    ++version_;
  }

 private:
  mutable std::mutex mutex_;
  std::shared_ptr<const cluster::ShardMap> map_;
  std::atomic<uint64_t> version_ = 0;
};

// Whether the address is a cluster's, or a list of servers.
bool NamesManyServers(std::string_view address);

// For an address of many servers. A process's clients of one cluster share a directory, and so one
// watch.
Result<std::shared_ptr<Directory>> OpenDirectory(const std::string& address, Deadline& deadline);

}  // namespace leasekv::client
