#include "common/transport/endpoint.h"

#include <ifaddrs.h>
#include <netdb.h>
#include <netinet/in.h>

#include <array>
#include <charconv>
#include <cstddef>
#include <cstring>
#include <memory>

namespace leasekv {

static_assert(offsetof(sockaddr_in, sin_port) == offsetof(sockaddr_in6, sin6_port));

Result<HostPort> ParseHostPort(std::string_view address, uint16_t default_port) {
  std::string_view host = Trim(address);
  uint16_t port = default_port;
  bool valid = true;
  const size_t colon = host.rfind(':');
  if (colon != std::string_view::npos && (host.find(':') == colon || host[colon - 1] == ']')) {
    const auto [end, error] = std::from_chars(host.begin() + colon + 1, host.end(), port);
    valid = error == std::errc() && end == host.end() && port != 0;
    host = host.substr(0, colon);
  }
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  if (!valid || host.empty() || host.find_first_of("[]/ ") != std::string_view::npos) {
    return Error(Code::kInvalidArgument, Quote(address),
                 " is not an address; write HOST:PORT, with a port from 1 to 65535");
  }
  return HostPort{std::string(host), port};
}

Result<std::vector<Endpoint>> Endpoint::Resolve(std::string_view address, uint16_t default_port) {
  LEASEKV_ASSIGN_OR_RETURN(const HostPort name, ParseHostPort(address, default_port));
  return Resolve(name);
}

Result<std::vector<Endpoint>> Endpoint::Resolve(const HostPort& name) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* first = nullptr;
  const int error = getaddrinfo(name.host.c_str(), StrCat(name.port).c_str(), &hints, &first);
  if (error != 0) {
    return Error(Code::kUnavailable, "cannot resolve ", Quote(name.host), ": ", gai_strerror(error),
                 "; check the name, or give an IP address");
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(first, freeaddrinfo);
  std::vector<Endpoint> endpoints;
  for (const addrinfo* info = first; info != nullptr; info = info->ai_next) {
    Endpoint& endpoint = endpoints.emplace_back();
    std::memcpy(&endpoint.storage_, info->ai_addr, info->ai_addrlen);
    endpoint.size_ = info->ai_addrlen;
  }
  return endpoints;
}

std::vector<Endpoint> Endpoint::OfThisHost(int family) {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return {};
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> owner(first, freeifaddrs);
  std::vector<Endpoint> endpoints;
  for (const ifaddrs* one = first; one != nullptr; one = one->ifa_next) {
    if (one->ifa_addr == nullptr || one->ifa_addr->sa_family != family) continue;
    Endpoint& endpoint = endpoints.emplace_back();
    endpoint.size_ = family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6);
    std::memcpy(&endpoint.storage_, one->ifa_addr, endpoint.size_);
  }
  return endpoints;
}

Endpoint Endpoint::LocalOf(const Fd& socket) {
  Endpoint endpoint;
  getsockname(socket.get(), endpoint.address(), &endpoint.size_);
  return endpoint;
}

Endpoint Endpoint::PeerOf(const Fd& socket) {
  Endpoint endpoint;
  getpeername(socket.get(), endpoint.address(), &endpoint.size_);
  return endpoint;
}

uint16_t Endpoint::port() const {
  in_port_t port = 0;
  std::memcpy(&port, reinterpret_cast<const char*>(&storage_) + offsetof(sockaddr_in, sin_port),
              sizeof(port));
  return ntohs(port);
}

Endpoint Endpoint::WithPort(uint16_t port) const {
  Endpoint other = *this;
  const in_port_t encoded = htons(port);
  std::memcpy(reinterpret_cast<char*>(&other.storage_) + offsetof(sockaddr_in, sin_port), &encoded,
              sizeof(encoded));
  return other;
}

bool Endpoint::IsLoopback() const {
  if (storage_.ss_family == AF_INET) {
    sockaddr_in v4{};
    std::memcpy(&v4, &storage_, sizeof(v4));
    return ntohl(v4.sin_addr.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET;
  }
  sockaddr_in6 v6{};
  std::memcpy(&v6, &storage_, sizeof(v6));
  return IN6_IS_ADDR_LOOPBACK(&v6.sin6_addr) ||
         (IN6_IS_ADDR_V4MAPPED(&v6.sin6_addr) && v6.sin6_addr.s6_addr[12] == IN_LOOPBACKNET);
}

bool Endpoint::IsWildcard() const {
  const std::string text = ToString();
  return text.starts_with("0.0.0.0:") || text.starts_with("[::]:");
}

std::string Endpoint::ToString() const {
  std::array<char, NI_MAXHOST> host{};
  if (getnameinfo(address(), size_, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) != 0) {
    return "an unknown address";
  }
  return storage_.ss_family == AF_INET6 ? StrCat("[", host.data(), "]:", port())
                                        : StrCat(host.data(), ":", port());
}

}  // namespace leasekv
