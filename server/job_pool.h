#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace leasekv::server {

// Threads that run blocking jobs, oldest first. The destructor waits until all jobs have run.
class JobPool {
 public:
  JobPool(const char* thread_name, size_t threads, size_t max_waiting) : max_waiting_(max_waiting) {
    while (threads_.size() < threads) {
      pthread_setname_np(threads_.emplace_back([this] { Run(); }).native_handle(), thread_name);
    }
  }

  ~JobPool() {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    wakeup_.notify_all();
    for (std::thread& thread : threads_) thread.join();
  }

  // False if too many are waiting.
  bool TryPost(std::function<void()> job) {
    {
      const std::lock_guard lock(mutex_);
      if (jobs_.size() == max_waiting_) return false;
      jobs_.push_back(std::move(job));
    }
    wakeup_.notify_one();
    return true;
  }

 private:
  void Run() {
    while (const std::function<void()> job = Next()) job();
  }

  std::function<void()> Next() {
    std::unique_lock lock(mutex_);
    wakeup_.wait(lock, [this] { return stopping_ || !jobs_.empty(); });
    if (jobs_.empty()) return nullptr;
    std::function<void()> job = std::move(jobs_.front());
    jobs_.pop_front();
    return job;
  }

  const size_t max_waiting_;
  std::mutex mutex_;
  std::condition_variable wakeup_;
  std::deque<std::function<void()>> jobs_;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace leasekv::server
