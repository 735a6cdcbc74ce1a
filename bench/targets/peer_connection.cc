#include "bench/targets/peer_connection.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/un.h>

#include <cstring>

#include "common/transport/resolver.h"
#include "common/transport/socket.h"

namespace leasekv::bench {

Status PeerConnection::Open(const std::string& address) {
  if (address.find('/') != std::string::npos) return OpenUnix(address);
  const Result<HostPort> name = ParseHostPort(address, /*default_port=*/0);
  if (!name.ok() || name->port == 0) {
    return Error(Code::kInvalidArgument, Quote(address),
                 " is not an address; use HOST:PORT or the path of a unix socket");
  }
  Deadline deadline(SystemClock(), timeout_);
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints, ResolveWithin(*name, deadline));
  Status status;
  for (const Endpoint& endpoint : endpoints) {
    status = Connect(address, endpoint.address(), endpoint.size());
    if (status.ok()) break;
  }
  return status;
}

Status PeerConnection::OpenUnix(const std::string& path) {
  sockaddr_un address = {.sun_family = AF_UNIX};
  if (path.size() >= sizeof(address.sun_path)) {
    return Error(Code::kInvalidArgument, Quote(path),
                 " is too long for a unix socket; use a path under ", sizeof(address.sun_path),
                 " bytes");
  }
  path.copy(address.sun_path, path.size());
  return Connect(path, reinterpret_cast<const sockaddr*>(&address), sizeof(address));
}

Status PeerConnection::Connect(const std::string& name, const sockaddr* address, socklen_t length) {
  const auto us = std::chrono::ceil<std::chrono::microseconds>(timeout_).count();
  const timeval limit = {.tv_sec = us / 1'000'000, .tv_usec = us % 1'000'000};
  const bool tcp = address->sa_family != AF_UNIX;
  const int on = 1;
  transport_ = tcp ? "tcp" : "unix";
  fd_ = Fd(socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!fd_.valid() || setsockopt(fd_.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof(limit)) != 0 ||
      setsockopt(fd_.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof(limit)) != 0 ||
      (tcp && setsockopt(fd_.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) != 0)) {
    return SystemError("make a socket");
  }
  if (connect(fd_.get(), address, length) == 0) return {};
  const int error = errno == EINPROGRESS ? ETIMEDOUT : errno;
  return Error(Code::kUnavailable, SystemError("connect to " + Quote(name), error).message(),
               "; start the server, or correct --server");
}

Status PeerConnection::Send(std::string_view bytes) {
  if (!failure_.ok()) return failure_;
  while (!bytes.empty()) {
    const ssize_t sent = send(fd_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
    if (sent >= 0) {
      bytes.remove_prefix(sent);
      continue;
    }
    if (errno != EAGAIN) return Fail(errno);
    // The server stops reading a long pipeline until we read its replies.
    pollfd events = {.fd = fd_.get(), .events = POLLIN | POLLOUT};
    if (!PollFor({&events, 1}, timeout_)) return Fail(EAGAIN);
    if ((events.revents & POLLIN) != 0) LEASEKV_RETURN_IF_ERROR(Receive());
  }
  return {};
}

Status PeerConnection::Receive() {
  if (!failure_.ok()) return failure_;
  if (begin_ > 0) {
    std::memmove(buffer_.data(), buffer_.data() + begin_, end_ - begin_);
    end_ -= std::exchange(begin_, 0);
  }
  if (end_ == buffer_.size()) buffer_.resize(2 * buffer_.size());
  ssize_t got = 0;
  const auto receive = [&](int flags) {
    got = recv(fd_.get(), buffer_.data() + end_, buffer_.size() - end_, flags);
    return got >= 0 || errno != EAGAIN;
  };
  // Polls briefly before it blocks, as leasekv's client does, so that only the servers differ.
  if (!brief_poll_.Try([&] { return receive(MSG_DONTWAIT); })) receive(0);
  if (got < 0 && errno == EINTR) return {};
  if (got <= 0) return Fail(got == 0 ? 0 : errno);
  end_ += got;
  return {};
}

Status PeerConnection::Fail(int error) {
  if (error == EAGAIN) {
    failure_ = Error(Code::kDeadlineExceeded, peer_,
                     " did not answer in time; check the server and --target, or raise --timeout");
  } else {
    failure_ = Error(Code::kUnavailable, "the connection to ", peer_, " ended",
                     error == 0 ? "" : ": " + std::system_category().message(error),
                     "; check the server and --target");
  }
  return failure_;
}

}  // namespace leasekv::bench
