#pragma once

#include <coroutine>
#include <utility>

#include "leasekv/status.h"

namespace leasekv::client {

// A coroutine that gives a Status. It runs once it is started or awaited.
//
// GCC 12 may destroy twice an aggregate that is built within a co_await expression, so give such
// arguments a name first.
class [[nodiscard]] Task {
 public:
  // NOLINTBEGIN(readability-identifier-naming)
  struct promise_type {
    struct ResumeCaller : std::suspend_always {
      static std::coroutine_handle<> await_suspend(
          std::coroutine_handle<promise_type> self) noexcept {
        return self.promise().caller;
      }
    };

    Task get_return_object() { return Task(Handle::from_promise(*this)); }
    static std::suspend_always initial_suspend() { return {}; }
    static ResumeCaller final_suspend() noexcept { return {}; }
    void return_value(Status status) { result = std::move(status); }
    static void unhandled_exception() { throw; }

    std::coroutine_handle<> caller = std::noop_coroutine();
    Status result;
  };
  // NOLINTEND(readability-identifier-naming)

  Task() = default;
  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (handle_) handle_.destroy();
  }

  std::coroutine_handle<> handle() const { return handle_; }

  static bool await_ready() { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) {
    handle_.promise().caller = caller;
    return handle_;
  }
  Status await_resume() const { return handle_.promise().result; }

 private:
  using Handle = std::coroutine_handle<promise_type>;

  explicit Task(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// LEASEKV_RETURN_IF_ERROR, within a Task.
#define LEASEKV_CO_RETURN_IF_ERROR(expression)    \
  do {                                            \
    ::leasekv::Status task_status;                \
    task_status = (expression);                   \
    if (!task_status.ok()) co_return task_status; \
  } while (false)

}  // namespace leasekv::client
