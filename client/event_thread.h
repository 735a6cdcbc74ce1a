#pragma once

#include <condition_variable>
#include <thread>

#include "client/core/event_queue.h"

namespace leasekv::client {

// An EventQueue with a thread to poll it. Any thread may give it jobs.
class EventThread {
 public:
  using Done = std::function<void(Status)>;

  static Result<std::unique_ptr<EventThread>> Start(Context& context);
  ~EventThread();  // Finishes the jobs first.

  // The timeout counts from now. `work` and `done`, which may be empty, run on the thread.
  void Submit(Job::Order order, Duration timeout, const Deadline::Cancelled* cancelled, Work work,
              Done done);

  // Submit, and wait for the result. `cancelled` may be null, and is asked on the caller's thread.
  Status Run(Duration timeout, const Deadline::Cancelled* cancelled, const Work& work);

  // Counts as an unfinished job until it is destroyed.
  std::shared_ptr<void> Hold();

  size_t unfinished() const { return unfinished_; }
  void Drain();

 private:
  struct Item : Job {
    using Job::Job;
    Work work;
    Done on_done;
  };

  explicit EventThread(std::unique_ptr<EventQueue> queue) : queue_(std::move(queue)) {}
  void Loop();
  void OnFinished();

  const std::unique_ptr<EventQueue> queue_;
  std::atomic<size_t> unfinished_ = 0;
  std::mutex mutex_;
  std::condition_variable idle_;
  std::vector<std::unique_ptr<Item>> inbox_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace leasekv::client
