#pragma once

#include <map>
#include <memory_resource>
#include <optional>

#include "client/core/call.h"
#include "client/core/task.h"
#include "client/core/turn_queue.h"
#include "common/result.h"

namespace leasekv::client {

class Core;

// One call of an API, with its deadline. It is either one step, which is a set of Calls that run
// together, or a Task that awaits such steps in turn.
class Job : public ListNode {
 public:
  // How it is ordered among the other jobs of its core that are not kAny.
  enum class Order : uint8_t {
    kAny,
    kByKey,     // A write and another call on the same key take effect in the order of their jobs.
    kByPrefix,  // It counts as one write of every key that starts with its `prefix`.
    kAlone,     // It starts when the earlier jobs have ended, and later ones wait for it.
  };

  // Awaiting this suspends the task until the step has ended, and gives its calls' first failure.
  struct Step : std::suspend_always {
    void await_suspend(std::coroutine_handle<> task) const { job.waiter_ = task; }
    Status await_resume() const { return job.FirstFailure(); }
    Job& job;
  };

  // `cancelled` may be null.
  Job(Clock& clock, Duration timeout, const Deadline::Cancelled* cancelled)
      : clock_(clock), cancelled_(cancelled), deadline_(clock, timeout, cancelled) {}

  bool done() const { return done_; }
  Status result() const { return waiter_ ? task_.await_resume() : FirstFailure(); }
  Deadline& deadline() { return deadline_; }

  Order order = Order::kAny;  // These two must not change after the first step.
  std::string_view prefix;

  // The rest is for its task. A step also ends after `limit`.
  Step Run(std::span<Call> calls, Duration limit = Duration::max());
  Step Run(Call& call, Duration limit = Duration::max()) { return Run({&call, 1}, limit); }
  Step Sleep(Duration time) { return Run(std::span<Call>(), time); }

  // Gives it `timeout` from now.
  void Restart(Duration timeout) { deadline_ = {clock_, timeout, cancelled_}; }
  bool IsCancelled() const { return cancelled_ != nullptr && (*cancelled_)(); }
  Core& core() const { return *core_; }
  Clock& clock() const { return clock_; }

 private:
  friend class Core;
  using Timers = std::pmr::multimap<Instant, Job*>;

  // A miss counts as one.
  Status FirstFailure() const {
    for (const Call& call : calls_) {
      if (!call.status.ok()) return call.status;
    }
    return {};
  }

  Clock& clock_;
  const Deadline::Cancelled* const cancelled_;
  Deadline deadline_;
  Core* core_ = nullptr;
  Task task_;
  std::coroutine_handle<> waiter_;
  bool done_ = false;
  bool has_unknown_write_ = false;
  bool is_remnant_ = false;
  bool has_had_turn_ = false;
  std::unique_ptr<Turn<Job>> turn_;

  // Of the present step.
  std::span<Call> calls_;
  size_t unfinished_ = 0;
  Duration limit_{0};
  Instant since_;  // When it first had to wait.
  CallList to_retry_;
  std::optional<Timers::iterator> timer_;
};

// Makes a job's task. It must last as long as the task does.
using Work = std::function<Task(Job&)>;

}  // namespace leasekv::client
