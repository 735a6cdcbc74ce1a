#pragma once

#include <map>

#include "client/cache/value_cache.h"
#include "common/fork.h"
#include "common/transport/endpoint.h"

namespace leasekv {

// A ValueCache for each server, with the thread that runs its keeper. In a child after fork it has
// lost those threads, and caches nothing.
class LocalCache::Impl {
 public:
  explicit Impl(const LocalCacheOptions& options);
  ~Impl();

  static Impl& Of(LocalCache& cache) { return *cache.impl_; }
  bool inherited() const { return fork_.forked(); }

  // A cache is for the store that its first client names. This fails for any other.
  Status CheckFor(const std::string& name);

  // For a client that has been accepted. The keepers connect with the latest such token, since they
  // outlive clients and their tokens.
  void Bind(const std::string& name, const std::string& token);

  // The share of the memory for one of so many servers, or null if it cannot be had.
  std::shared_ptr<client::ValueCache> PartFor(const std::string& name, const HostPort& server,
                                              size_t servers, const Options& options,
                                              const std::string& cluster);

 private:
  class KeeperDialer;
  class Part;

  void Retire(Part* part);

  const LocalCacheOptions options_;
  const ForkDetector fork_;
  std::mutex token_mutex_;
  std::string token_;
  std::mutex retired_mutex_;
  std::vector<std::unique_ptr<Part>> retired_;
  std::mutex mutex_;
  std::string name_;
  // By server and size. A part lasts while a client uses it, and a lone server's as long as this.
  std::map<std::string, std::weak_ptr<Part>> parts_;
  std::shared_ptr<Part> lone_part_;
};

}  // namespace leasekv
