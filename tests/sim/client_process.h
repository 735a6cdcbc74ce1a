#pragma once

#include <deque>
#include <memory>
#include <optional>

#include "client/cache/lease_keeper.h"
#include "client/client_impl.h"
#include "tests/sim/etcd.h"
#include "tests/sim/event_client.h"
#include "tests/sim/memcached_client.h"
#include "tests/sim/redis_client.h"

namespace leasekv::sim {

// A few threads with a real Client each or one between them, and perhaps a local cache.
class ClientProcess {
 public:
  ClientProcess(World& world, Ledger& ledger, Servers& servers, const Etcd& etcd, std::string name);

  Host& host() { return host_; }
  std::deque<Line>& lines() { return lines_; }
  Line* control_line() { return !keepers_.empty() ? &lines_.back() : nullptr; }
  bool finished() const { return callers_ == 0; }

  // The threads end after their present calls, and the cache gives its leases back.
  void Exit() { exiting_ = true; }

  // The same, but nothing more is heard of it.
  void Crash();

 private:
  // A thread has a line to each server, from `first_line` on.
  void RunCaller(size_t first_line, Line* memcached_line, Line* redis_line);
  bool UseNewClient(size_t first_line, MemcachedClient* memcached, RedisClient* redis);
  std::shared_ptr<Client> NewClient(std::vector<size_t> first_lines);
  void WatchMap(const Etcd& etcd);

  World& world_;
  Ledger& ledger_;
  Host host_;
  std::deque<Line> lines_;
  std::vector<std::shared_ptr<client::ValueCache>> caches_;  // One for each server, or none.
  std::deque<client::LeaseKeeper> keepers_;
  std::shared_ptr<client::Directory> directory_;
  uint64_t callers_;
  std::shared_ptr<Client> shared_;  // If set, every thread uses it.
  std::optional<EventClient> events_;
  bool exiting_ = false;
};

}  // namespace leasekv::sim
