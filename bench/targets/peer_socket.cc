#include "bench/targets/peer_socket.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <charconv>
#include <memory>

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

bool IsPort(std::string_view text) {
  uint16_t port = 0;
  const char* end = text.data() + text.size();
  return std::from_chars(text.data(), end, port).ptr == end && port != 0;
}

Result<PeerSocket> ConnectTcp(const std::string& address, Duration timeout) {
  const size_t colon = address.rfind(':');
  if (colon == std::string::npos || !IsPort(address.substr(colon + 1))) {
    return Error(Code::kInvalidArgument, Quote(address),
                 " is not an address; use HOST:PORT or the path of a unix socket");
  }
  std::string host = address.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

  const addrinfo hints = {.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), &address[colon + 1], &hints, &found)) {
    return Error(Code::kUnavailable, "cannot resolve ", Quote(host), ": ", gai_strerror(error),
                 "; correct --server");
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> owner(found, freeaddrinfo);
  for (;; found = found->ai_next) {
    Result<PeerSocket> socket = Connect(address, found->ai_addr, found->ai_addrlen, timeout);
    if (socket.ok() || found->ai_next == nullptr) return socket;
  }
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
