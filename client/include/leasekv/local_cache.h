#pragma once

#include <cstddef>
#include <memory>

#include "leasekv/status.h"

namespace leasekv {

struct LocalCacheOptions {
  // All the memory for values and their bookkeeping, from 64 KiB to 1 TiB. A value larger than a
  // thirty-second of it is not cached.
  size_t bytes = size_t{64} << 20;

  // Asks for a lease at every miss and never extends one, as in Gray and Cheriton's paper.
  // Otherwise a key earns its place by being read twice, and its lease is extended ahead of time.
  bool on_demand = false;
};

// Keeps hot values in this process, under read leases, so that a GET of one takes no round trip,
// system call or allocation. It is never stale: the server recalls a value before it changes it.
//
// Put it in the Options of any number of Clients, on any threads, of one server. With the first
// it starts a thread and a connection of its own, which keep the leases and answer recalls. If the
// process dies or stops, writes to its keys wait for up to the server's --max_read_lease.
class LocalCache {
 public:
  static Status Create(const LocalCacheOptions& options, std::shared_ptr<LocalCache>* cache);

  LocalCache(const LocalCache&) = delete;
  LocalCache& operator=(const LocalCache&) = delete;
  ~LocalCache();  // Gives its leases back.

  // The library's own, and no part of the API.
  class Impl;
  explicit LocalCache(std::unique_ptr<Impl> impl);

 private:
  std::unique_ptr<Impl> impl_;
};

}  // namespace leasekv
