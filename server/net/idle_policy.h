#pragma once

#include "common/clock.h"
#include "common/transport/poll_back_off.h"

namespace leasekv::server {

// Decides whether a worker with nothing to do polls for the next message or sleeps. It polls for up
// to `longest`, and only while the gaps between messages have mostly been shorter than that.
class IdlePolicy {
 public:
  IdlePolicy(Clock& clock, Duration longest) : clock_(clock), longest_(longest) {}

  bool polls() const { return polls_; }

  void OnWork() {
    if (polls_ && empty_polls_ > 0) back_off_.OnSuccess();
    polls_ = back_off_.ShouldPoll();
    empty_polls_ = 0;
  }

  // Follows a look that has found no work. Returns whether to look again.
  bool OnIdle() {
    if (!polls_ || empty_polls_++ % kPollsPerClockReading != 0) return polls_;
    const Instant now = clock_.Now();
    if (empty_polls_ == 1) idle_since_ = now;
    if (now - idle_since_ > longest_) {
      back_off_.OnFailure();
      polls_ = false;
    }
    return polls_;
  }

  // For a sleep that the worker has chosen for another reason. It says nothing about the gaps.
  void OnSleep() { polls_ = false; }

 private:
  static constexpr uint64_t kPollsPerClockReading = 4;

  Clock& clock_;
  const Duration longest_;
  PollBackOff back_off_;
  bool polls_ = false;
  uint64_t empty_polls_ = 0;
  Instant idle_since_;
};

}  // namespace leasekv::server
