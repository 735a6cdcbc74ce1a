#pragma once

#include <condition_variable>
#include <mutex>
#include <thread>

#include "server/engine/engine.h"

namespace leasekv::server {

// A thread that removes expired records and wipes freed memory, so that no request has to.
class Cleaner {
 public:
  explicit Cleaner(Engine& engine) : engine_(engine), thread_([this] { Run(); }) {}

  ~Cleaner() {
    std::unique_lock lock(mutex_);
    stopping_ = true;
    lock.unlock();
    stop_.notify_one();
    thread_.join();
  }

 private:
  // Without a pause between steps, a worker that waits for a partition's lock might never get it.
  static constexpr Duration kShortestPause = 20us;

  void Run() {
    pthread_setname_np(pthread_self(), "leasekv-clean");
    while (true) {
      const Duration pause = std::max(engine_.Clean(engine_.Now()), kShortestPause);
      std::unique_lock lock(mutex_);
      if (stop_.wait_for(lock, pause, [this] { return stopping_; })) return;
    }
  }

  Engine& engine_;
  std::mutex mutex_;
  std::condition_variable stop_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace leasekv::server
