#pragma once

#include <atomic>
#include <thread>

#include "client/core/back_off.h"
#include "common/result.h"

namespace leasekv::client {

// Makes attempts at a step that blocks, such as connecting, with back-off between them. An attempt
// runs on a thread of its own unless the caller offers to wait. Only Poll starts one, so an idle
// client makes none.
//
// One thread at a time may use it. A child that inherits it must neither use nor destroy it.
class Attempts {
 public:
  // Runs a function concurrently. If empty, a thread does.
  using Spawn = std::function<void(std::function<void()>)>;
  // What it writes may be read once Poll has reported its success.
  using Attempt = std::function<Status(Deadline&)>;

  struct Limits {
    // An attempt whose packets are lost must not use up a long timeout. So the first is short, and
    // each one that times out doubles the next.
    Duration first_time = 3s;
    Duration longest_time{0};
    Duration first_pause{0};
    Duration longest_pause = BackOff::kLongestPause;
    bool is_optional = false;  // If so, it waits while the process has many attempts under way.
  };

  Attempts(Attempt attempt, const Limits& limits, Clock& clock, Spawn spawn);
  ~Attempts();

  // Starts an attempt if one is due, and returns whether one has just succeeded. With `wait`, the
  // attempt runs within this call and that deadline.
  bool Poll(Deadline* wait = nullptr);

  bool running() const { return running_; }  // Until Poll has seen its end.
  bool has_thread() const { return running_ && !ended_; }
  Instant next_attempt() const { return back_off_.next_attempt(); }
  const Status& failure() const { return failure_; }  // The latest, or ok after a success.

  // An attempt that is under way ends soon, and its outcome is ignored.
  void Cancel() { cancelled_ = true; }

  // The pauses grow with each failure, also of what an attempt has made, until that proves to work.
  void OnFailure(Status why);
  void OnProof() { back_off_.OnSuccess(); }

 private:
  void Start();
  void Join();
  bool Conclude(Status outcome);

  const Attempt attempt_;
  const Limits limits_;
  Clock& clock_;
  const Spawn spawn_;
  BackOff back_off_;
  Duration attempt_time_;
  Status failure_;
  Instant refusal_stands_until_ = Instant::min();

  bool running_ = false;
  std::atomic<bool> cancelled_ = false;
  std::atomic<bool> ended_ = false;
  Status outcome_;
  std::thread thread_;
};

}  // namespace leasekv::client
