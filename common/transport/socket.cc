#include "common/transport/socket.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstddef>
#include <cstring>

#include "common/transport/ruled_out.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

struct LocalAddress {
  explicit LocalAddress(std::string_view name) {
    const size_t length = name.copy(storage.sun_path + 1, sizeof(storage.sun_path) - 1);
    size = offsetof(sockaddr_un, sun_path) + 1 + length;
  }
  const sockaddr* address() const { return reinterpret_cast<const sockaddr*>(&storage); }

  sockaddr_un storage{.sun_family = AF_UNIX};
  socklen_t size;
};

// A message of one byte with room for `count` descriptors.
struct FileMessage {
  explicit FileMessage(size_t count) : control(CMSG_SPACE(count * sizeof(int))) {}

  char byte = 0;
  iovec data{&byte, 1};
  std::vector<char> control;
  msghdr header{.msg_iov = &data,
                .msg_iovlen = 1,
                .msg_control = control.data(),
                .msg_controllen = control.size()};
};

std::string ListenAdvice(int error, std::string_view port_flag) {
  if (error == EADDRINUSE)
    return StrCat("; stop the program that has the port, or choose another ", port_flag);
  if (error == EADDRNOTAVAIL) return "; give --bind one of this host's addresses (see: ip address)";
  return error == EACCES ? StrCat("; choose a ", port_flag, " above 1023") : "";
}

Status ConnectFailure(const Endpoint& endpoint, int error) {
  return Error(Code::kUnavailable,
               SystemError("connect to " + endpoint.ToString(), error).message(),
               "; check that the server is running and listens on that address");
}

}  // namespace

bool PollFor(std::span<pollfd> watched, Duration longest) {
  const timespec timeout{longest / 1s, (longest % 1s).count()};
  return ppoll(watched.data(), watched.size(), &timeout, nullptr) > 0;
}

bool AwaitEvent(int fd, short events, Deadline& deadline) {
  pollfd watched{fd, events, 0};
  for (Duration left = deadline.NextSleep(); left > 0ns; left = deadline.NextSleep()) {
    if (PollFor({&watched, 1}, left)) return true;
  }
  return false;
}

void SetNonBlocking(int fd) { fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK); }

Result<Fd> ListenTcp(const Endpoint& endpoint, std::string_view port_flag) {
  Fd listener(socket(endpoint.address()->sa_family, SOCK_STREAM | kSocketFlags, 0));
  const int on = 1;
  if (!listener.valid() ||
      setsockopt(listener.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) != 0 ||
      bind(listener.get(), endpoint.address(), endpoint.size()) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    const int error = errno;
    return Error(Code::kUnavailable,
                 SystemError("listen on " + endpoint.ToString(), error).message(),
                 ListenAdvice(error, port_flag));
  }
  return listener;
}

Result<Fd> StartConnectingTcp(const Endpoint& endpoint) {
  Fd connection(socket(endpoint.address()->sa_family, SOCK_STREAM | kSocketFlags, 0));
  if (!connection.valid()) return SystemError("open a socket");
  if (connect(connection.get(), endpoint.address(), endpoint.size()) == 0 || errno == EINPROGRESS)
    return connection;
  return ConnectFailure(endpoint, errno);
}

bool IsConnectionRefused(const Status& failure) {
  return failure.message().find(std::generic_category().message(ECONNREFUSED)) !=
         std::string_view::npos;
}

Result<Fd> ConnectTcp(const Endpoint& endpoint, Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(Fd connection, StartConnectingTcp(endpoint));
  if (!AwaitEvent(connection.get(), POLLOUT, deadline)) {
    return Error(Code::kDeadlineExceeded, "no answer from ", endpoint.ToString(), " within ",
                 FormatDuration(deadline.timeout()), "; check the address and any firewall");
  }
  int error = 0;
  socklen_t size = sizeof(error);
  getsockopt(connection.get(), SOL_SOCKET, SO_ERROR, &error, &size);
  if (error != 0) return ConnectFailure(endpoint, error);
  return connection;
}

Result<Fd> ListenLocal(std::string_view name) {
  const LocalAddress local(name);
  Fd listener(socket(AF_UNIX, SOCK_STREAM | kSocketFlags, 0));
  if (!listener.valid() || bind(listener.get(), local.address(), local.size) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return SystemError("listen on a local socket");
  }
  return listener;
}

Result<Fd> ConnectLocal(std::string_view name) {
  const LocalAddress local(name);
  Fd connection(socket(AF_UNIX, SOCK_STREAM | kSocketFlags, 0));
  if (connection.valid() && connect(connection.get(), local.address(), local.size) == 0) {
    return connection;
  }
  if (errno != ECONNREFUSED) return SystemError("connect to a local socket");
  return Error(kRuledOut, "the server is on another host or in another network namespace");
}

Result<Fd> Accept(const Fd& listener) {
  Fd connection(accept4(listener.get(), nullptr, nullptr, kSocketFlags));
  if (!connection.valid() && errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) {
    return SystemError("accept a connection");
  }
  return connection;
}

Status SendFiles(const Fd& socket, std::span<const int> files) {
  FileMessage message(files.size());
  cmsghdr* rights = CMSG_FIRSTHDR(&message.header);
  rights->cmsg_len = CMSG_LEN(files.size_bytes());
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), files.data(), files.size_bytes());
  if (sendmsg(socket.get(), &message.header, MSG_NOSIGNAL) != 1) return SystemError("share memory");
  return {};
}

Result<std::vector<Fd>> ReceiveFiles(const Fd& socket, size_t count, Deadline& deadline) {
  if (!AwaitEvent(socket.get(), POLLIN, deadline)) {
    return Error(Code::kDeadlineExceeded, "the server did not share its memory in time");
  }
  FileMessage message(count);
  std::vector<Fd> files;
  if (recvmsg(socket.get(), &message.header, MSG_CMSG_CLOEXEC) == 1) {
    const cmsghdr* rights = CMSG_FIRSTHDR(&message.header);
    if (rights != nullptr && rights->cmsg_type == SCM_RIGHTS) {
      std::vector<int> received((rights->cmsg_len - CMSG_LEN(0)) / sizeof(int));
      std::memcpy(received.data(), CMSG_DATA(rights), received.size() * sizeof(int));
      for (const int file : received) files.emplace_back(file);
    }
  }
  if (files.size() != count) {
    return Error(Code::kUnavailable,
                 "the server did not share its memory; see its log, and check "
                 "this process's limit on open files (ulimit -n)");
  }
  return files;
}

}  // namespace leasekv
