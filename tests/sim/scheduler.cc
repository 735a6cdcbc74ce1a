#include "tests/sim/scheduler.h"

#include <algorithm>

namespace leasekv::sim {

Scheduler::ThreadId Scheduler::Spawn(std::function<void()> body) {
  threads_.push_back({std::make_unique<Fiber>(std::move(body)), now_});
  return unfinished_.emplace_back(threads_.size() - 1);
}

bool Scheduler::Run(Time limit) {
  limit_ = limit;
  while (!unfinished_.empty()) {
    current_ = Earliest();
    if (threads_[current_].runs_at > limit) return false;
    now_ = threads_[current_].runs_at;
    threads_[current_].fiber->Resume();
    if (threads_[current_].fiber->finished()) {
      threads_[current_].fiber.reset();
      std::erase(unfinished_, current_);
    }
  }
  return true;
}

void Scheduler::Wake(ThreadId thread, Time time) {
  Thread& sleeper = threads_[thread];
  if (sleeper.wakeable) sleeper.runs_at = std::clamp(time, now_, sleeper.runs_at);
}

void Scheduler::Block(Time until, bool wakeable) {
  until = std::max(until, now_);
  threads_[current_].runs_at = until;
  threads_[current_].wakeable = wakeable;
  if (until <= limit_ && Earliest() == current_) {
    now_ = until;  // Switching is most of a run's cost.
  } else {
    threads_[current_].fiber->Suspend();
  }
  threads_[current_].wakeable = false;
}

Scheduler::ThreadId Scheduler::Earliest() const {
  return *std::min_element(unfinished_.begin(), unfinished_.end(), [this](ThreadId a, ThreadId b) {
    return threads_[a].runs_at < threads_[b].runs_at;
  });
}

}  // namespace leasekv::sim
