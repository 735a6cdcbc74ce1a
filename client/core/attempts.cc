#include "client/core/attempts.h"

#include "common/fork.h"
#include "common/thread.h"

namespace leasekv::client {
namespace {

constexpr Duration kRefusalStands = 2 * BackOff::kLongestPause;

// Counts the attempts that run on threads. A fork ends them and waits, because a child would
// inherit any lock that one of them held in librdmacm, and could then never connect.
class AttemptThreads {
 public:
  static bool TryBegin(bool is_optional) {
    // An attempt may need ForkDetector::Mutex, so a fork must take that later. Handlers that are
    // registered earlier run later.
    [[maybe_unused]] static const int registered =
        (ForkDetector::Mutex(), pthread_atfork(BeforeFork, AfterFork, AfterFork));
    const std::unique_lock lock(gate, std::try_to_lock);
    if (!lock || (is_optional && running >= kMany)) return false;
    ++running;
    return true;
  }
  static void End() { --running; }
  static bool MustEnd() { return forking; }

 private:
  static constexpr int kMany = 8;

  static void BeforeFork() {
    gate.lock();
    forking = true;
    while (running != 0) SystemClock().SleepFor(200us);
  }
  static void AfterFork() {
    forking = false;
    gate.unlock();
  }

  static inline std::mutex gate;
  static inline std::atomic<int> running = 0;
  static inline std::atomic<bool> forking = false;
};

}  // namespace

Attempts::Attempts(Attempt attempt, const Limits& limits, Clock& clock, Spawn spawn)
    : attempt_(std::move(attempt)),
      limits_(limits),
      clock_(clock),
      spawn_(std::move(spawn)),
      back_off_(clock.Now(), limits.first_pause, limits.longest_pause),
      attempt_time_(limits.first_time) {}

Attempts::~Attempts() {
  Cancel();
  Join();
}

bool Attempts::Poll(Deadline* wait) {
  if (running_) {
    if (!ended_) return false;
    Join();
    return !cancelled_ && Conclude(outcome_);
  }
  if (clock_.Now() < back_off_.next_attempt()) return false;
  if (wait == nullptr) {
    Start();
    return false;
  }
  const int64_t attempts_left = wait->Remaining() / attempt_time_;
  Deadline share = wait->Share(std::max<int64_t>(attempts_left, 1));
  return Conclude(attempt_(attempts_left > 1 ? share : *wait));
}

void Attempts::Start() {
  cancelled_ = ended_ = false;
  const auto run = [this, time = attempt_time_](Clock& clock) {
    const Deadline::Cancelled must_end = [this] { return cancelled_ || AttemptThreads::MustEnd(); };
    Deadline deadline(clock, time, &must_end);
    outcome_ = attempt_(deadline);
    ended_ = true;
  };
  if (spawn_) {
    running_ = true;
    spawn_([this, run] { run(clock_); });
  } else if (AttemptThreads::TryBegin(limits_.is_optional)) {
    Result<std::thread> thread = StartThread("leasekv-connect", [run] {
      run(SystemClock());
      AttemptThreads::End();
    });
    running_ = thread.ok();
    if (running_) return void(thread_ = std::move(*thread));
    AttemptThreads::End();
    OnFailure(thread.status());
  }
}

void Attempts::Join() {
  if (thread_.joinable()) thread_.join();
  while (running_ && !ended_) clock_.SleepFor(1ms);
  running_ = false;
}

bool Attempts::Conclude(Status outcome) {
  const Instant now = clock_.Now();
  const bool timed_out = outcome.code() == Code::kDeadlineExceeded;
  const Duration longest = std::max(limits_.longest_time, limits_.first_time);
  attempt_time_ = timed_out ? 2 * std::min(attempt_time_, longest / 2) : limits_.first_time;
  if (outcome.ok()) {
    failure_ = {};
    refusal_stands_until_ = Instant::min();
    return true;
  }
  if (outcome.code() == Code::kUnavailable) refusal_stands_until_ = now + kRefusalStands;
  // An attempt near the end of a call may have had too little time to be refused again.
  OnFailure(timed_out && now < refusal_stands_until_ ? failure_ : std::move(outcome));
  return false;
}

void Attempts::OnFailure(Status why) {
  failure_ = std::move(why);
  back_off_.OnFailure(clock_.Now());
}

}  // namespace leasekv::client
