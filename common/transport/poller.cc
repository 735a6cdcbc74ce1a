#include "common/transport/poller.h"

#include <sys/eventfd.h>

namespace leasekv {

Result<Poller> Poller::Create() {
  Poller poller;
  poller.epoll_ = Fd(epoll_create1(EPOLL_CLOEXEC));
  poller.interruptions_ = Fd(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
  if (!poller.epoll_.valid() || !poller.interruptions_.valid()) {
    return SystemError("create an event loop");
  }
  // Each write is an edge, so the counter never has to be read.
  LEASEKV_RETURN_IF_ERROR(poller.Add(poller.interruptions_.get(), EPOLLIN | EPOLLET, 0));
  return poller;
}

Status Poller::Add(int fd, uint32_t events, uint64_t tag) {
  epoll_event event{.events = events, .data = {.u64 = tag}};
  return epoll_ctl(epoll_.get(), EPOLL_CTL_ADD, fd, &event) == 0
             ? Status()
             : SystemError("watch a descriptor");
}

void Poller::Remove(int fd) { epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, fd, nullptr); }

Status Poller::Add(const Pollable& link, uint64_t tag) {
  // A link that is not polled learns of room to send from the kernel too.
  const uint32_t events = EPOLLET | EPOLLIN | EPOLLRDHUP | (link.spins() ? 0 : uint32_t{EPOLLOUT});
  Status status;
  for (const pollfd& watched : link.descriptors()) {
    if (watched.fd >= 0 && status.ok()) status = Add(watched.fd, events, tag);
  }
  if (!status.ok()) Remove(link);
  return status;
}

void Poller::Remove(const Pollable& link) {
  for (const pollfd& watched : link.descriptors()) {
    if (watched.fd >= 0) Remove(watched.fd);
  }
}

std::span<const epoll_event> Poller::Wait(std::chrono::milliseconds longest) {
  const int count = epoll_wait(epoll_.get(), events_.data(), static_cast<int>(events_.size()),
                               static_cast<int>(longest.count()));
  return std::span(events_).first(std::max(count, 0));
}

void Poller::Interrupt() const { eventfd_write(interruptions_.get(), 1); }

}  // namespace leasekv
