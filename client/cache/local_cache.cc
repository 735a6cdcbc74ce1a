#include "client/cache/local_cache_impl.h"

namespace leasekv {

Status LocalCache::Create(const LocalCacheOptions& options, std::shared_ptr<LocalCache>* cache) {
  cache->reset();
  LEASEKV_ASSIGN_OR_RETURN(auto values, client::ValueCache::Create(options, SystemClock()));
  *cache = std::make_shared<LocalCache>(std::make_unique<Impl>(std::move(values)));
  return {};
}

LocalCache::LocalCache(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

LocalCache::~LocalCache() {
  // After fork the thread is gone, perhaps with locks held, and the connection is the parent's.
  [[maybe_unused]] const Impl* parents = impl_->inherited() ? impl_.release() : nullptr;
}

LocalCache::Impl::~Impl() {
  if (!keeper_) return;
  keeper_->Stop();
  thread_.join();
}

Status LocalCache::Impl::Bind(const HostPort& server, const Options& options) {
  const std::string name = StrCat(Escape(server.host), ":", server.port);
  const std::lock_guard lock(mutex_);
  if (keeper_) {
    if (name == server_) return {};
    return Error(Code::kInvalidArgument, "this local cache is for ", server_, "; make another for ",
                 name);
  }
  server_ = name;
  keeper_.emplace(*values_, client::NewNetworkDialer(server, options), SystemClock());

  Result<std::thread> thread = StartThread("leasekv-leases", [this] { keeper_->Run(); });
  if (thread.ok()) {
    thread_ = std::move(*thread);
  } else {
    keeper_.reset();
  }
  return thread.status();
}

}  // namespace leasekv
