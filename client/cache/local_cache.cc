#include <bit>

#include "client/cache/local_cache_impl.h"
#include "common/thread.h"

namespace leasekv {

Status LocalCache::Create(const LocalCacheOptions& options, std::shared_ptr<LocalCache>* cache) {
  cache->reset();
  LEASEKV_ASSIGN_OR_RETURN(auto values, client::ValueCache::Create(options, SystemClock()));
  *cache = std::make_shared<LocalCache>(std::make_unique<Impl>(options, std::move(values)));
  return {};
}

LocalCache::LocalCache(std::unique_ptr<Impl> impl) : impl_(std::move(impl)) {}

LocalCache::~LocalCache() {
  // After fork the thread is gone, perhaps with locks held, and the connection is the parent's.
  [[maybe_unused]] const Impl* parents = impl_->inherited() ? impl_.release() : nullptr;
}

class LocalCache::Impl::KeeperDialer final : public client::Dialer {
 public:
  KeeperDialer(Impl& cache, HostPort server, Options options, std::string cluster = "")
      : cache_(cache),
        server_(std::move(server)),
        options_(std::move(options)),
        cluster_(std::move(cluster)) {
    options_.local_cache = nullptr;  // It would keep itself alive.
    options_.cancelled = nullptr;    // It is for that client's calls, and may not outlive them.
  }

  Result<client::Link> Dial(Deadline& deadline) override {
    if (const std::lock_guard lock(cache_.token_mutex_); cache_.token_) {
      options_.auth_token = *cache_.token_;
    }
    return client::NewNetworkDialer(server_, options_, cluster_)->Dial(deadline);
  }

 private:
  Impl& cache_;
  const HostPort server_;
  Options options_;
  const std::string cluster_;
};

class LocalCache::Impl::Part {
 public:
  explicit Part(std::unique_ptr<client::ValueCache> values) : values_(std::move(values)) {}
  ~Part() {
    Stop();
    if (keeper_) thread_.join();
  }

  client::ValueCache& values() { return *values_; }
  bool has_ended() const { return !keeper_ || ended_; }
  void Stop() {
    if (keeper_) keeper_->Stop();
  }

  Status Start(std::unique_ptr<client::Dialer> dialer) {
    if (keeper_) return {};
    keeper_.emplace(*values_, std::move(dialer), SystemClock());
    Result<std::thread> thread = StartThread("leasekv-leases", [this] {
      keeper_->Run();
      ended_ = true;
    });
    if (thread.ok()) {
      thread_ = std::move(*thread);
    } else {
      keeper_.reset();
    }
    return thread.status();
  }

 private:
  const std::unique_ptr<client::ValueCache> values_;
  std::optional<client::LeaseKeeper> keeper_;
  std::atomic<bool> ended_ = false;
  std::thread thread_;
};

LocalCache::Impl::Impl(const LocalCacheOptions& options, std::unique_ptr<client::ValueCache> whole)
    : options_(options), whole_(std::make_unique<Part>(std::move(whole))) {}

LocalCache::Impl::~Impl() = default;

Status LocalCache::Impl::CheckFor(const std::string& name) {
  const std::lock_guard lock(mutex_);
  return CheckLocked(name);
}

Status LocalCache::Impl::CheckLocked(const std::string& name) const {
  if (name_.empty() || name == name_) return {};
  return Error(Code::kInvalidArgument, "this local cache is for ", Escape(name_),
               "; make another for ", Escape(name));
}

Status LocalCache::Impl::Bind(const std::string& name, const std::string& token) {
  const std::scoped_lock lock(mutex_, token_mutex_);
  LEASEKV_RETURN_IF_ERROR(CheckLocked(name));
  name_ = name;
  token_ = token;
  return {};
}

client::ValueCache& LocalCache::Impl::whole() { return whole_->values(); }

Status LocalCache::Impl::StartWhole(const HostPort& server, const Options& options) {
  const std::lock_guard lock(mutex_);
  return whole_->Start(std::make_unique<KeeperDialer>(*this, server, options));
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
std::shared_ptr<client::ValueCache> LocalCache::Impl::PartFor(const HostPort& server,
                                                              size_t servers,
                                                              const Options& options,
                                                              const std::string& cluster) {
  LocalCacheOptions share = options_;
  share.bytes = options_.bytes / std::bit_ceil(servers);
  const std::lock_guard lock(mutex_);
  std::erase_if(parts_, [](const auto& part) { return part.second.expired(); });
  std::weak_ptr<Part>& known =
      parts_[StrCat(server.host, " ", server.port, " ", share.bytes, " ", cluster)];
  std::shared_ptr<Part> part = known.lock();
  if (!part) {
    Result<std::unique_ptr<client::ValueCache>> values =
        client::ValueCache::Create(share, SystemClock());
    if (!values.ok()) return nullptr;
    part =
        std::shared_ptr<Part>(new Part(std::move(*values)), std::bind_front(&Impl::Retire, this));
    if (!part->Start(std::make_unique<KeeperDialer>(*this, server, options, cluster)).ok())
      return nullptr;
    known = part;
  }
  return {part, &part->values()};
}

}  // namespace leasekv
