#include <bit>

#include "client/cache/lease_keeper.h"
#include "client/cache/local_cache_impl.h"
#include "common/thread.h"

namespace leasekv {

Status LocalCache::Create(const LocalCacheOptions& options, std::shared_ptr<LocalCache>* cache) {
  cache->reset();
  LEASEKV_RETURN_IF_ERROR(client::ValueCache::CheckOptions(options));
  *cache = std::make_shared<LocalCache>(std::make_unique<Impl>(options));
  return {};
}

LocalCache::LocalCache(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

LocalCache::~LocalCache() {
  // After fork the thread is gone, perhaps with locks held, and the connection is the parent's.
  [[maybe_unused]] const Impl* parents = impl_->inherited() ? impl_.release() : nullptr;
}

class LocalCache::Impl::KeeperDialer final : public client::Dialer {
 public:
  KeeperDialer(Impl& cache, HostPort server, Options options, std::string cluster)
      : cache_(cache),
        server_(std::move(server)),
        options_(std::move(options)),
        cluster_(std::move(cluster)) {
    options_.local_cache = nullptr;  // It would keep itself alive.
    options_.cancelled = nullptr;    // It is for that client's calls, and may not outlive them.
  }

  Result<client::Link> Dial(Deadline& deadline) override {
    Options options = options_;
    {
      const std::lock_guard lock(cache_.token_mutex_);
      options.auth_token = cache_.token_;
    }
    return client::NewNetworkDialer(server_, options, cluster_)->Dial(deadline);
  }

 private:
  Impl& cache_;
  const HostPort server_;
  Options options_;
  const std::string cluster_;
};

class LocalCache::Impl::Part {
 public:
  Part(std::unique_ptr<client::ValueCache> values, std::unique_ptr<client::Dialer> dialer)
      : values_(std::move(values)), keeper_(*values_, std::move(dialer), SystemClock()) {}
  ~Part() {
    Stop();
    if (thread_.joinable()) thread_.join();
  }

  client::ValueCache& values() { return *values_; }
  bool has_ended() const { return !thread_.joinable() || ended_; }
  void Stop() { keeper_.Stop(); }

  Status Start() {
    LEASEKV_ASSIGN_OR_RETURN(thread_, StartThread("leasekv-leases", [this] {
                               keeper_.Run();
                               ended_ = true;
                             }));
    return {};
  }

 private:
  const std::unique_ptr<client::ValueCache> values_;
  client::LeaseKeeper keeper_;
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

LocalCache::Impl::Impl(const LocalCacheOptions& options) : options_(options) {}
LocalCache::Impl::~Impl() = default;

Status LocalCache::Impl::CheckFor(const std::string& name) {
  if (inherited())
    return Error(Code::kInvalidArgument,
                 "the local cache was made before fork; make one in the child");
  const std::lock_guard lock(mutex_);
  if (name_.empty() || name == name_) return {};
  return Error(Code::kInvalidArgument, "this local cache is for ", Escape(name_),
               "; make another for ", Escape(name));
}

void LocalCache::Impl::Bind(const std::string& name, const std::string& token) {
  if (inherited()) return;
  const std::scoped_lock lock(mutex_, token_mutex_);
  if (name_.empty()) name_ = name;
  if (name_ == name) token_ = token;
}

// The call that dropped it must not wait while its keeper gives the leases back.
void LocalCache::Impl::Retire(Part* part) {
  if (inherited()) return;
  part->Stop();
  const std::lock_guard lock(retired_mutex_);
  std::erase_if(retired_, std::mem_fn(&Part::has_ended));
  retired_.emplace_back(part);
}

// The count is rounded up to a power of two, so that most joins leave the parts as they are.
std::shared_ptr<client::ValueCache> LocalCache::Impl::PartFor(const std::string& name,
                                                              const HostPort& server,
                                                              size_t servers,
                                                              const Options& options,
                                                              const std::string& cluster) {
  if (inherited()) return nullptr;
  LocalCacheOptions share = options_;
  share.bytes = options_.bytes / std::bit_ceil(servers);
  const std::lock_guard lock(mutex_);
  if (name != name_) return nullptr;
  std::erase_if(parts_, [](const auto& part) { return part.second.expired(); });
  std::weak_ptr<Part>& known =
      parts_[StrCat(server.host, " ", server.port, " ", share.bytes, " ", cluster)];
  std::shared_ptr<Part> part = known.lock();
  if (!part) {
    Result<std::unique_ptr<client::ValueCache>> values =
        client::ValueCache::Create(share, SystemClock());
    if (!values.ok()) return nullptr;
    auto dialer = std::make_unique<KeeperDialer>(*this, server, options, cluster);
    part.reset(new Part(std::move(*values), std::move(dialer)),
               std::bind_front(&Impl::Retire, this));
    if (!part->Start().ok()) return nullptr;
    known = part;
  }
  if (servers == 1 && cluster.empty()) lone_part_ = part;
  return {part, &part->values()};
}

}  // namespace leasekv
