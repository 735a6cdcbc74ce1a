#include "bench/targets/peer_socket.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "common/transport/resolver.h"

namespace leasekv::bench {
namespace {

Result<PeerSocket> Connect(const std::string& name, const sockaddr* address, socklen_t length,
                           Duration timeout) {
  const auto us = std::chrono::ceil<std::chrono::microseconds>(timeout).count();
  const timeval limit = {.tv_sec = us / 1'000'000, .tv_usec = us % 1'000'000};
  const bool tcp = address->sa_family != AF_UNIX;
  const int on = 1;
  Fd fd(socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!fd.valid() || setsockopt(fd.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof(limit)) != 0 ||
      setsockopt(fd.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof(limit)) != 0 ||
      (tcp && setsockopt(fd.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) != 0)) {
    return SystemError("make a socket");
  }
  if (connect(fd.get(), address, length) != 0) {
    const int error = errno == EINPROGRESS ? ETIMEDOUT : errno;
    return Error(Code::kUnavailable, SystemError("connect to " + Quote(name), error).message(),
                 "; start the server, or correct --server");
  }
  return PeerSocket{std::move(fd), tcp ? "tcp" : "unix"};
}

Result<PeerSocket> ConnectUnix(const std::string& path, Duration timeout) {
  sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.size() >= sizeof(address.sun_path)) {
    return Error(Code::kInvalidArgument, Quote(path),
                 " is too long for a unix socket; use a path under ", sizeof(address.sun_path),
                 " bytes");
  }
  path.copy(address.sun_path, path.size());
  return Connect(path, reinterpret_cast<const sockaddr*>(&address), sizeof(address), timeout);
}

Result<PeerSocket> ConnectTcp(const std::string& address, Duration timeout) {
  const Result<HostPort> name = ParseHostPort(address, /*default_port=*/0);
  if (!name.ok() || name->port == 0) {
    return Error(Code::kInvalidArgument, Quote(address),
                 " is not an address; use HOST:PORT or the path of a unix socket");
  }
  Deadline deadline(SystemClock(), timeout);
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints, ResolveWithin(*name, deadline));
  for (const Endpoint& endpoint : std::span(endpoints).first(endpoints.size() - 1)) {
    Result<PeerSocket> socket = Connect(address, endpoint.address(), endpoint.size(), timeout);
    if (socket.ok()) return socket;
  }
  return Connect(address, endpoints.back().address(), endpoints.back().size(), timeout);
}

}  // namespace

Result<PeerSocket> ConnectToPeer(const std::string& address, Duration timeout) {
  const bool is_path = address.find('/') != std::string::npos;
  return is_path ? ConnectUnix(address, timeout) : ConnectTcp(address, timeout);
}

Status PeerFailure(std::string_view peer, int error) {
  if (error == EAGAIN) {
    return Error(Code::kDeadlineExceeded, peer,
                 " did not answer in time; check the server and --target, or raise --timeout");
  }
  return Error(Code::kUnavailable, "the connection to ", peer, " ended",
               error == 0 ? "" : ": " + std::system_category().message(error),
               "; check the server and --target");
}

}  // namespace leasekv::bench
