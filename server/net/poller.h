#pragma once

#include <sys/epoll.h>

#include <array>
#include <span>

#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"

namespace leasekv::server {

// An epoll set that other threads can interrupt.
class Poller {
 public:
  static Result<Poller> Create();

  // `tag` comes back in data.u64, and must not be zero.
  Status Add(int fd, uint32_t events, uint64_t tag);
  void Remove(int fd);

  // The events, until the next call. An interruption shows as the tag zero.
  std::span<const epoll_event> Wait(std::chrono::milliseconds longest);
  void Interrupt() const;

 private:
  Fd epoll_;
  Fd interruptions_;
  std::array<epoll_event, 64> events_{};
};

}  // namespace leasekv::server
