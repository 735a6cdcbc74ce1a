#include <csignal>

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
  pthread_join(thread_, nullptr);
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

  // The thread starts with every signal blocked: they are the application's.
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  const auto run = [](void* keeper) -> void* {
    pthread_setname_np(pthread_self(), "leasekv-leases");
    static_cast<client::LeaseKeeper*>(keeper)->Run();
    return nullptr;
  };
  const int error = pthread_create(&thread_, nullptr, run, &*keeper_);
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (error == 0) return {};
  keeper_.reset();
  return SystemError("start the local cache's thread", error);
}

}  // namespace leasekv
