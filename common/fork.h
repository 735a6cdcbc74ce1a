#pragma once

#include <pthread.h>

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>

namespace leasekv {

// Tells an object that it has been inherited through fork, with no system call. Its threads are
// then gone, and its connections are the parent's: it must neither use nor close them.
class ForkDetector {
 public:
  ForkDetector() { WatchForks(); }

  // A fork waits for this mutex, so a child finds it free, and what it guards whole. The process
  // has one, so it is for brief and rare use.
  static std::mutex& Mutex() {
    WatchForks();
    return mutex;
  }

  bool forked() const { return forks.load(std::memory_order_relaxed) != forks_at_start_; }

 private:
  static void WatchForks() {
    [[maybe_unused]] static const int registered = pthread_atfork(
        [] { mutex.lock(); }, [] { mutex.unlock(); }, [] { ++forks, mutex.unlock(); });
  }

  static inline std::mutex mutex;
  static inline std::atomic<uint32_t> forks = 0;
  uint32_t forks_at_start_ = forks;
};

// For an object with a thread or a connection: a child that inherits it never destroys it.
template <typename T>
std::shared_ptr<T> ShareUntilFork(std::unique_ptr<T> owned) {
  return {owned.release(), [fork = ForkDetector()](T* object) {
            if (!fork.forked()) delete object;
          }};
}

}  // namespace leasekv
