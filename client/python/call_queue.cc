#include "client/python/call_queue.h"

namespace leasekv::python {

CallQueue::CallQueue(const SharedClient& client) : state_(client.state()) {
  auto events = client::EventQueue::Create(state_->impl->context());
  Check(events.status());
  events_ = std::move(*events);
}

uint64_t CallQueue::Start(PendingPtr pending) {
  if (!usable()) RaiseClosed();
  const Duration timeout = state_->impl->context().options().timeout;
  Running& job =
      running_.try_emplace(++last_ticket_, SystemClock(), timeout, nullptr).first->second;
  job.ticket = last_ticket_;
  job.order = client::Job::Order::kByKey;
  job.pending = std::move(pending);
  events_->core().Start(job, job.pending->Start(job));
  events_->RequestPoll();
  return job.ticket;
}

std::vector<uint64_t> CallQueue::Poll() {
  std::vector<uint64_t> ended;
  if (!usable()) return ended;
  events_->Poll();
  while (client::Job* job = events_->core().TakeDone())
    ended.push_back(static_cast<Running*>(job)->ticket);
  return ended;
}

py::object CallQueue::Take(uint64_t ticket) {
  if (!usable()) RaiseClosed();
  const auto call = running_.extract(ticket);
  if (call.empty()) RaiseClosed();
  return call.mapped().pending->Finish(call.mapped().result());
}

void CallQueue::Drop(uint64_t ticket) {
  if (!usable()) return;
  const auto call = running_.extract(ticket);
  if (call.empty()) return;
  events_->core().Drop(call.mapped());
  events_->RequestPoll();
}

void CallQueue::Close() {
  while (usable() && !running_.empty()) Drop(running_.begin()->first);
  [[maybe_unused]] const client::EventQueue* parents = inherited() ? events_.release() : nullptr;
  events_.reset();
  state_.reset();
}

}  // namespace leasekv::python
