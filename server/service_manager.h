#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <cstdlib>
#include <string_view>

#include "common/bytes.h"
#include "common/fd.h"

namespace leasekv::server {

// Sends systemd a state such as "READY=1", if it has asked for that. The protocol is this one
// datagram, whereas libsystemd and the libraries that it loads would take a MiB of memory.
inline void NotifyServiceManager(std::string_view state) {
  const char* variable = std::getenv("NOTIFY_SOCKET");
  const std::string_view path = variable != nullptr ? variable : "";
  sockaddr_un address{.sun_family = AF_UNIX};
  if (path.empty() || path.size() >= sizeof(address.sun_path)) return;
  CopyTo(address.sun_path, path);
  if (path.starts_with('@')) address.sun_path[0] = '\0';
  const Fd sender(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  sendto(sender.get(), state.data(), state.size(), MSG_NOSIGNAL,
         reinterpret_cast<const sockaddr*>(&address),
         offsetof(sockaddr_un, sun_path) + path.size());
}

}  // namespace leasekv::server
