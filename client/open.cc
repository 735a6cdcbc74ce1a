#include "client/open.h"

#include "client/cache/local_cache_impl.h"
#include "client/cluster/directory.h"
#include "common/cluster/address.h"
#include "common/transport/rdma_domains.h"

namespace leasekv::client {
namespace {

// An address in the map that is malformed becomes one that nothing answers at.
HostPort ServerAt(const std::string& address) {
  Result<HostPort> server = ParseHostPort(address, proto::kDefaultPort);
  return server.ok() ? std::move(*server) : HostPort{address};
}

// `name` tells the clients of one store from those of another.
Status AddCache(const std::string& name, const Options& options, const CacheSource& source,
                Environment& environment) {
  LEASEKV_RETURN_IF_ERROR(LocalCache::Impl::Of(*source()).CheckFor(name));
  const auto bound = std::make_shared<std::atomic<const LocalCache*>>();
  environment.cache_for = [=](const std::string& server, const std::string& cluster,
                              size_t servers) -> std::shared_ptr<ValueCache> {
    const std::shared_ptr<LocalCache> cache = source();
    if (!cache) return nullptr;
    LocalCache::Impl& impl = LocalCache::Impl::Of(*cache);
    // Only once, or a client with an old token would take the keepers back to that.
    if (bound->exchange(cache.get()) != cache.get()) impl.Bind(name, options.auth_token);
    return impl.PartFor(name, ServerAt(server), servers, options, cluster);
  };
  return {};
}

}  // namespace

Result<Environment> NetworkEnvironment(std::string_view address, const Options& options,
                                       CacheSource cache) {
  LEASEKV_RETURN_IF_ERROR(proto::CheckToken(options.auth_token));
  LEASEKV_RETURN_IF_ERROR(CheckTimeout(options.timeout));
  Environment environment{.dialer_for = [options, domains = std::make_shared<RdmaDomains>()](
                                            const std::string& server, const std::string& cluster) {
    return std::shared_ptr(NewNetworkDialer(ServerAt(server), options, cluster, domains));
  }};
  std::string name(address);
  if (cluster::HasScheme(address)) {
    LEASEKV_RETURN_IF_ERROR(cluster::ParseClusterAddress(name).status());
    environment.open_directory = std::bind_front(OpenDirectory, name);
  } else {
    std::vector<std::string> servers = {name};
    if (address.find(',') != std::string_view::npos) {
      LEASEKV_ASSIGN_OR_RETURN(servers, cluster::ParseServerList(address, proto::kDefaultPort));
    } else {
      LEASEKV_ASSIGN_OR_RETURN(const HostPort server, ParseHostPort(address, proto::kDefaultPort));
      name = StrCat(server.host, ":", server.port);
    }
    environment.directory = std::make_shared<Directory>(cluster::ShardMap::Of(servers));
  }
  if (!cache && options.local_cache) cache = [own = options.local_cache] { return own; };
  if (cache) LEASEKV_RETURN_IF_ERROR(AddCache(name, options, cache, environment));
  return environment;
}

}  // namespace leasekv::client
