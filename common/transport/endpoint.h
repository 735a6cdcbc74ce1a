#pragma once

#include <sys/socket.h>

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/fd.h"
#include "common/result.h"

namespace leasekv {

struct HostPort {
  std::string host;
  uint16_t port = 0;
};

// "HOST", "HOST:PORT", "IPV6" or "[IPV6]:PORT".
Result<HostPort> ParseHostPort(std::string_view address, uint16_t default_port);

// An IPv4 or IPv6 address and a port.
class Endpoint {
 public:
  static Result<std::vector<Endpoint>> Resolve(const HostPort& name);
  // The same for an address that ParseHostPort takes.
  static Result<std::vector<Endpoint>> Resolve(std::string_view address, uint16_t default_port);
  static std::vector<Endpoint> OfThisHost(int family);  // Its interfaces' addresses.
  static Endpoint LocalOf(const Fd& socket);
  static Endpoint PeerOf(const Fd& socket);

  sockaddr* address() { return reinterpret_cast<sockaddr*>(&storage_); }
  const sockaddr* address() const { return reinterpret_cast<const sockaddr*>(&storage_); }
  socklen_t size() const { return size_; }

  uint16_t port() const;
  Endpoint WithPort(uint16_t port) const;
  bool IsLoopback() const;
  bool IsWildcard() const;
  std::string ToString() const;

 private:
  sockaddr_storage storage_{};
  socklen_t size_ = sizeof(sockaddr_storage);
};

}  // namespace leasekv
