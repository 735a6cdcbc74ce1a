#include "client/event_thread.h"

#include <future>

#include "common/thread.h"

namespace leasekv::client {

Result<std::unique_ptr<EventThread>> EventThread::Start(Context& context) {
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<EventQueue> queue, EventQueue::Create(context));
  std::unique_ptr<EventThread> self(new EventThread(std::move(queue)));
  LEASEKV_ASSIGN_OR_RETURN(self->thread_,
                           StartThread("leasekv-events", [own = self.get()] { own->Loop(); }));
  return self;
}

EventThread::~EventThread() {
  Drain();
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  queue_->Interrupt();
  if (thread_.joinable()) thread_.join();
}

void EventThread::Submit(Job::Order order, Duration timeout, const Deadline::Cancelled* cancelled,
                         Work work, Done done) {
  auto item = std::make_unique<Item>(SystemClock(), timeout, cancelled);
  item->order = order;
  item->deadline().StartAt(SystemClock().Now());
  item->work = std::move(work);
  item->on_done = std::move(done);
  const std::lock_guard lock(mutex_);
  inbox_.push_back(std::move(item));
  ++unfinished_;
  if (inbox_.size() == 1) queue_->Interrupt();
}

Status EventThread::Run(Duration timeout, const Deadline::Cancelled* cancelled, const Work& work) {
  std::atomic<bool> given_up = false;
  const Deadline::Cancelled is_given_up = [&] { return given_up.load(); };
  const auto promise = std::make_shared<std::promise<Status>>();
  std::future<Status> result = promise->get_future();
  Submit(Job::Order::kAny, timeout, cancelled != nullptr ? &is_given_up : nullptr, std::cref(work),
         [promise](Status status) { promise->set_value(std::move(status)); });
  while (cancelled != nullptr && !given_up &&
         result.wait_for(Deadline::kCancelInterval) == std::future_status::timeout)
    given_up = (*cancelled)();
  return result.get();
}

std::shared_ptr<void> EventThread::Hold() {
  ++unfinished_;
  return {this, [](EventThread* self) { self->OnFinished(); }};
}

void EventThread::Drain() {
  std::unique_lock lock(mutex_);
  idle_.wait(lock, [this] { return unfinished_ == 0; });
}

void EventThread::OnFinished() {
  const std::lock_guard lock(mutex_);
  if (--unfinished_ == 0) idle_.notify_all();
}

void EventThread::Loop() {
  Core& core = queue_->core();
  for (std::vector<std::unique_ptr<Item>> arrived;; arrived.clear()) {
    {
      const std::lock_guard lock(mutex_);
      if (stopping_) return;
      arrived.swap(inbox_);
    }
    for (std::unique_ptr<Item>& owned : arrived) {
      Item& item = *owned.release();  // The core holds it until it is done.
      core.Start(item, item.work(item));
    }
    queue_->Poll(arrived.empty() ? 1h : 0h);
    while (Job* job = core.TakeDone()) {
      // Drain waits for what the callbacks have captured, too.
      std::unique_ptr<Item> item(static_cast<Item*>(job));
      if (item->on_done) item->on_done(item->result());
      item.reset();
      OnFinished();
    }
  }
}

}  // namespace leasekv::client
