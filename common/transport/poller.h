#pragma once

#include <sys/epoll.h>

#include <array>
#include <span>

#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"
#include "common/transport/pollable.h"

namespace leasekv {

// An epoll set that other threads can interrupt.
class Poller {
 public:
  static Result<Poller> Create();

  // `tag` comes back in data.u64, and must not be zero.
  Status Add(int fd, uint32_t events, uint64_t tag);
  void Remove(int fd);

  // The same for all the descriptors of a link, whose events are edges.
  Status Add(const Pollable& link, uint64_t tag);
  void Remove(const Pollable& link);
  static bool HungUp(const epoll_event& event) {
    return (event.events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR)) != 0;
  }

  // The events, until the next call. An interruption shows as the tag zero.
  std::span<const epoll_event> Wait(std::chrono::milliseconds longest);
  void Interrupt() const;

  // It is readable while Wait has events.
  int descriptor() const { return epoll_.get(); }

 private:
  Fd epoll_;
  Fd interruptions_;
  std::array<epoll_event, 64> events_{};
};

}  // namespace leasekv
