#pragma once

#include <map>
#include <mutex>

#include "client/cache/lease_keeper.h"
#include "common/fork.h"
#include "leasekv/local_cache.h"

namespace leasekv {

// A ValueCache for each server, with the thread that runs its keeper.
class LocalCache::Impl {
 public:
  Impl(const LocalCacheOptions& options, std::unique_ptr<client::ValueCache> whole);
  ~Impl();

  bool inherited() const { return fork_.forked(); }

  // Fails if it is bound to another name. Call it before any keeper can dial for that name.
  Status CheckFor(const std::string& name);

  // For a client that has been accepted. Later calls must give the name that the first one gave.
  // The keepers connect with the latest token, since they outlive clients and their tokens.
  Status Bind(const std::string& name, const std::string& token);

  // For one server: all of the memory, and what starts its keeper.
  client::ValueCache& whole();
  Status StartWhole(const HostPort& server, const Options& options);

  // For one of several servers: a share of the memory, which lasts while any client uses it. Null
  // if it cannot be made.
  std::shared_ptr<client::ValueCache> PartFor(const HostPort& server, size_t servers,
                                              const Options& options, const std::string& cluster);

 private:
  class KeeperDialer;
  class Part;

  Status CheckLocked(const std::string& name) const;
  void Retire(Part* part);

  const LocalCacheOptions options_;
  const ForkDetector fork_;
  std::mutex token_mutex_;
  std::optional<std::string> token_;
  const std::unique_ptr<Part> whole_;
  std::mutex mutex_;
  std::string name_;
  std::map<std::string, std::weak_ptr<Part>> parts_;  // By server and size.
  std::mutex retired_mutex_;
  std::vector<std::unique_ptr<Part>> retired_;
};

}  // namespace leasekv
