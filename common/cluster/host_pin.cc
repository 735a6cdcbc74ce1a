#include "common/cluster/host_pin.h"

#include "common/transport/resolver.h"

namespace leasekv::cluster {

Result<std::string> HostPin::EntryFor(std::string_view url, Deadline& deadline) {
  constexpr std::string_view kAfterScheme = "://";
  url.remove_prefix(url.find(kAfterScheme) + kAfterScheme.size());
  const std::string_view authority = url.substr(0, url.find('/'));
  if (authority.starts_with('[')) return "";  // An IPv6 address.
  if (authority == authority_) return entry_;

  LEASEKV_ASSIGN_OR_RETURN(const HostPort name, ParseHostPort(authority, /*default_port=*/0));
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints, ResolveWithin(name, deadline));
  authority_ = entry_ = authority;
  for (const Endpoint& endpoint : endpoints) {
    const std::string address = endpoint.ToString();
    entry_ += &endpoint == &endpoints.front() ? ':' : ',';
    entry_ += address.substr(0, address.rfind(':'));
  }
  return entry_;
}

}  // namespace leasekv::cluster
