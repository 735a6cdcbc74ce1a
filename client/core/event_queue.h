#pragma once

#include "client/core/core.h"
#include "common/transport/poller.h"

namespace leasekv::client {

// A Core behind one descriptor, for an event loop. It has no thread of its own.
class EventQueue final : private ChannelWatcher {
 public:
  static Result<std::unique_ptr<EventQueue>> Create(Context& context);

  // After starting or dropping a job, call Poll or RequestPoll.
  Core& core() { return core_; }

  // It is readable when Poll has something to do.
  int descriptor() const { return poller_.descriptor(); }

  // Waits for that for up to `longest`. Jobs that are done are then in the core's TakeDone.
  void Poll(std::chrono::milliseconds longest = 0ms);

  void RequestPoll() {
    if (!std::exchange(poll_requested_, true)) Interrupt();
  }
  // The same, from any thread.
  void Interrupt() const { poller_.Interrupt(); }

 private:
  EventQueue(Context& context, Poller poller, Fd timer);

  Status Watch(Channel& channel) override;
  void Forget(Channel& channel) override;
  void SetTimer(Instant time);

  Poller poller_;
  const Fd timer_;
  Instant timer_at_ = Instant::max();
  bool poll_requested_ = false;
  Core core_;
};

}  // namespace leasekv::client
