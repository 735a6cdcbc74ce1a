#include "client/core/event_queue.h"

#include <sys/timerfd.h>

namespace leasekv::client {
namespace {

constexpr uint64_t kTimerTag = 1;  // A channel's tag is its address.
// Then the loop's other work gets its turn.
constexpr int kRoundsPerPoll = 16;

}  // namespace

Result<std::unique_ptr<EventQueue>> EventQueue::Create(Context& context) {
  LEASEKV_ASSIGN_OR_RETURN(Poller poller, Poller::Create());
  Fd timer(timerfd_create(CLOCK_BOOTTIME, TFD_CLOEXEC | TFD_NONBLOCK));
  if (!timer.valid()) return SystemError("create a timer");
  LEASEKV_RETURN_IF_ERROR(poller.Add(timer.get(), EPOLLIN | EPOLLET, kTimerTag));
  return std::unique_ptr<EventQueue>(new EventQueue(context, std::move(poller), std::move(timer)));
}

EventQueue::EventQueue(Context& context, Poller poller, Fd timer)
    : poller_(std::move(poller)),
      timer_(std::move(timer)),
      core_(context, Core::Mode::kEvents, this) {}

void EventQueue::Poll(std::chrono::milliseconds longest) {
  poll_requested_ = false;
  for (const epoll_event& event : poller_.Wait(longest)) {
    if (event.data.u64 == kTimerTag) timer_at_ = Instant::max();
    if (event.data.u64 > kTimerTag)
      static_cast<Channel*>(event.data.ptr)->Wake(Poller::HungUp(event));
  }
  for (int round = 0; round < kRoundsPerPoll; ++round) {
    if (core_.Poll()) continue;
    core_.Arm();
    if (!core_.Poll()) return SetTimer(core_.next_timer());
  }
  RequestPoll();
}

// A timer that fires early costs one Poll, which is less than moving it for each call.
void EventQueue::SetTimer(Instant time) {
  if (time >= timer_at_) return;
  timer_at_ = time;
  const Duration since_boot = time.time_since_epoch();
  const itimerspec when{.it_value = {since_boot / 1s, since_boot % 1s / 1ns}};
  timerfd_settime(timer_.get(), TFD_TIMER_ABSTIME, &when, nullptr);
}

Status EventQueue::Watch(Channel& channel) {
  return poller_.Add(channel, reinterpret_cast<uintptr_t>(&channel));
}

void EventQueue::Forget(Channel& channel) { poller_.Remove(channel); }

}  // namespace leasekv::client
