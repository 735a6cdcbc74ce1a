#pragma once

#include <mutex>
#include <optional>

#include "client/cache/lease_keeper.h"
#include "common/fork.h"
#include "common/thread.h"
#include "leasekv/local_cache.h"

namespace leasekv {

// A ValueCache, and the thread that runs its keeper.
class LocalCache::Impl {
 public:
  explicit Impl(std::unique_ptr<client::ValueCache> values) : values_(std::move(values)) {}
  ~Impl();

  client::ValueCache& values() { return *values_; }

  bool inherited() const { return fork_.forked(); }

  // The first call starts the keeper. Later ones must name the same server.
  Status Bind(const HostPort& server, const Options& options);

 private:
  const std::unique_ptr<client::ValueCache> values_;
  const ForkDetector fork_;
  std::mutex mutex_;
  std::string server_;
  std::optional<client::LeaseKeeper> keeper_;
  std::thread thread_;
};

}  // namespace leasekv
