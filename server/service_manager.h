#pragma once

#include <sys/socket.h>
#include <sys/un.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <string_view>

#include "common/bytes.h"
#include "common/fd.h"

namespace leasekv::server {

// Sends systemd a state such as "READY=1", if NOTIFY_SOCKET is set. The protocol is one datagram,
// so this avoids libsystemd, which with its dependencies would take a MiB of memory.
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

// Extends systemd's start timeout for as long as the start makes progress. Any thread may call it.
class StartProgress {
 public:
  void Note() {
    if (ended_.load(std::memory_order_relaxed)) return;
    const auto now = std::chrono::steady_clock::now();
    auto due = due_.load();
    if (now < due || !due_.compare_exchange_strong(due, now + std::chrono::seconds(1))) return;
    NotifyServiceManager("EXTEND_TIMEOUT_USEC=90000000");  // 90 s is systemd's default timeout.
  }
  void End() { ended_ = true; }

 private:
  std::atomic<bool> ended_ = false;
  std::atomic<std::chrono::steady_clock::time_point> due_;
};

}  // namespace leasekv::server
