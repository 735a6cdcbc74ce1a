#pragma once

#include <optional>

#include "common/transport/poll_back_off.h"
#include "proto/server_time.h"

namespace leasekv::server {

// Decides whether a worker with nothing to do polls for the next message or sleeps. It polls only
// briefly, and only while the gaps between messages have mostly been that short.
class IdlePolicy {
 public:
  // About what a sleep and a wake-up cost.
  static constexpr Duration kShortestPoll = 50us;
  // After slow work the next message tends to take longer too: it is large, or the CPU is slow. So
  // the worker polls for twice as long as it has worked, up to this.
  static constexpr Duration kLongestPoll = 300us;

  bool polls() const { return polls_; }

  void OnWork(proto::ServerTime began) {
    if (polls_ && poll_until_) back_off_.OnSuccess();
    polls_ = back_off_.ShouldPoll();
    work_began_ = began;
    poll_until_.reset();
  }

  // Follows a look that has found no work. Returns whether to look again.
  bool OnIdle(proto::ServerTime now) {
    if (!polls_) return false;
    if (!poll_until_)
      poll_until_ = now + std::clamp(2 * (now - work_began_), kShortestPoll, kLongestPoll);
    if (now > *poll_until_) {
      back_off_.OnFailure();
      polls_ = false;
    }
    return polls_;
  }

  // For a sleep that the worker has chosen for another reason. It says nothing about the gaps.
  void OnSleep() { polls_ = false; }

 private:
  PollBackOff back_off_;
  bool polls_ = false;
  proto::ServerTime work_began_;
  std::optional<proto::ServerTime> poll_until_;
};

}  // namespace leasekv::server
