// From an address to a connected Client.

#include "client/cache/local_cache_impl.h"
#include "client/client_impl.h"

namespace leasekv {
namespace {

Result<std::unique_ptr<Client::Impl>> Connected(std::unique_ptr<Client::Impl> impl,
                                                std::optional<Instant> end) {
  impl->EndCallsBy(end);
  Deadline deadline = impl->DeadlineFor(std::nullopt);
  impl->EndCallsBy(std::nullopt);
  LEASEKV_RETURN_IF_ERROR(impl->Connect(deadline));
  return impl;
}

Result<std::unique_ptr<Client::Impl>> OpenOne(const Options& options, std::string_view address,
                                              LocalCache::Impl* cache, std::optional<Instant> end) {
  LEASEKV_ASSIGN_OR_RETURN(const HostPort server, ParseHostPort(address, proto::kDefaultPort));
  auto impl = Connected(
      std::make_unique<Client::Impl>(options, client::NewNetworkDialer(server, options),
                                     SystemClock(), cache == nullptr ? nullptr : &cache->whole()),
      end);
  if (!impl.ok() || cache == nullptr) return impl;
  LEASEKV_RETURN_IF_ERROR(cache->Bind(StrCat(server.host, ":", server.port), options.auth_token));
  LEASEKV_RETURN_IF_ERROR(cache->StartWhole(server, options));
  return impl;
}

// An address in the map that is malformed becomes one that nothing answers at.
HostPort ServerAt(const std::string& address) {
  Result<HostPort> server = ParseHostPort(address, proto::kDefaultPort);
  return server.ok() ? std::move(*server) : HostPort{address};
}

Result<std::unique_ptr<Client::Impl>> OpenMany(const Options& options, const std::string& address,
                                               LocalCache::Impl* cache,
                                               std::optional<Instant> end) {
  client::Router::Means means{
      [address](Deadline& deadline) { return client::OpenDirectory(address, deadline); },
      [options](const std::string& server, const std::string& cluster) {
        return client::NewNetworkDialer(ServerAt(server), options, cluster);
      }};
  if (cache != nullptr) {
    LEASEKV_RETURN_IF_ERROR(cache->CheckFor(address));
    means.cache_for = [cache, options](const std::string& server, const std::string& cluster,
                                       size_t servers) {
      return cache->PartFor(ServerAt(server), servers, options, cluster);
    };
  }
  auto impl =
      Connected(std::make_unique<Client::Impl>(options, std::move(means), SystemClock()), end);
  if (impl.ok() && cache != nullptr)
    LEASEKV_RETURN_IF_ERROR(cache->Bind(address, options.auth_token));
  return impl;
}

}  // namespace

Status Client::Open(const Options& options, std::string_view address,
                    std::unique_ptr<Client>* client) {
  return Impl::Open(options, address, std::nullopt, client);
}

Status Client::Impl::Open(const Options& options, std::string_view address,
                          std::optional<Instant> end, std::unique_ptr<Client>* client) {
  client->reset();
  LEASEKV_RETURN_IF_ERROR(proto::CheckToken(options.auth_token));
  LEASEKV_RETURN_IF_ERROR(client::CheckTimeout(options.timeout));
  LocalCache::Impl* cache = options.local_cache ? options.local_cache->impl_.get() : nullptr;
  if (cache != nullptr && cache->inherited()) {
    return Error(Code::kInvalidArgument,
                 "the local cache was made before fork; make one in the child");
  }
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Impl> impl,
                           client::NamesManyServers(address)
                               ? OpenMany(options, std::string(address), cache, end)
                               : OpenOne(options, address, cache, end));
  *client = std::make_unique<Client>(std::move(impl));
  return {};
}

}  // namespace leasekv
