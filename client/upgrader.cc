#include "client/upgrader.h"

#include <pthread.h>

#include "common/thread.h"
#include "common/transport/ruled_out.h"

namespace leasekv::client {
namespace {

constexpr Duration kUpgradeTime = 10s;

// The attempts of the whole process. A fork ends them and waits, because a child would inherit any
// lock that one of them held in librdmacm, and could then never connect.
class Attempts {
 public:
  static bool TryBegin() {
    [[maybe_unused]] static const int registered = pthread_atfork(BeforeFork, AfterFork, AfterFork);
    const std::unique_lock lock(gate, std::try_to_lock);
    if (!lock || running == kMost) return false;
    ++running;
    return true;
  }
  static void End() { --running; }
  static bool MustEnd() { return forking; }

 private:
  // Many clients of many servers must not each have a thread.
  static constexpr int kMost = 8;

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

// Transports are numbered from the fastest.
bool IsFaster(Transport one, Transport other) { return one < other; }

// A link that works is not given up for one that has only connected.
bool AnswersPing(Channel& channel, Deadline& deadline) {
  channel.Send(BytesOf(proto::Request{.op = proto::Op::kPing}), {});
  channel.Flush();
  Result<std::string_view> message = proto::AwaitMessage(channel, deadline);
  const auto reply = message.ok() ? Take<proto::Reply>(*message) : std::nullopt;
  return reply && reply->op == proto::Op::kPing;
}

}  // namespace

Upgrader::Upgrader(Dialer& dialer, Clock& clock)
    : dialer_(dialer), clock_(clock), back_off_(clock.Now(), kFirstPause, kLongestPause) {
  back_off_.OnFailure(clock.Now());
}

Upgrader::~Upgrader() {
  given_up_ = true;
  if (thread_.joinable()) thread_.join();
}

void Upgrader::Follow(const Link& link) {
  given_up_ = true;
  in_use_ = link.transport;
  wanted_ = link.may_improve;
}

std::optional<Link> Upgrader::Poll() {
  if (!thread_.joinable()) {
    if (wanted_ && clock_.Now() >= back_off_.next_attempt()) Start();
    return std::nullopt;
  }
  if (outcome_ == Outcome::kPending) return std::nullopt;
  thread_.join();
  back_off_.OnFailure(clock_.Now());
  std::optional<Link> link = std::exchange(found_, std::nullopt);
  if (given_up_) return std::nullopt;
  if (!link) {
    wanted_ = outcome_ == Outcome::kMayImprove;
    return std::nullopt;
  }
  // It may have waited long for this call.
  link->channel->CheckPeer();
  if (!link->channel->status().ok()) return std::nullopt;
  return link;
}

void Upgrader::Start() {
  if (!Attempts::TryBegin()) return;
  given_up_ = false;
  outcome_ = Outcome::kPending;
  Result<std::thread> thread = StartThread("leasekv-upgrade", [this, to_beat = in_use_] {
    outcome_ = Attempt(to_beat) ? Outcome::kMayImprove : Outcome::kFinal;
    Attempts::End();
  });
  if (thread.ok()) {
    thread_ = std::move(*thread);
  } else {
    Attempts::End();
    back_off_.OnFailure(clock_.Now());
  }
}

bool Upgrader::Attempt(Transport to_beat) {
  const Deadline::Cancelled must_end = [this] { return given_up_ || Attempts::MustEnd(); };
  Deadline deadline(SystemClock(), kUpgradeTime, &must_end);
  Result<Link> link = dialer_.Dial(deadline);
  if (!link.ok()) return MayPass(link.status());
  if (!IsFaster(link->transport, to_beat)) return link->may_improve;
  if (!AnswersPing(*link->channel, deadline)) return true;
  const std::lock_guard lock(mutex_);
  // One that cannot be pinned now still works, with a copy.
  for (const std::span<char> buffer : buffers_) (void)link->channel->Register(buffer);
  found_ = std::move(*link);
  return found_->may_improve;
}

void Upgrader::Register(std::span<char> buffer) {
  const std::lock_guard lock(mutex_);
  buffers_.push_back(buffer);
  if (found_) (void)found_->channel->Register(buffer);
}

void Upgrader::Unregister(std::span<char> buffer, Deadline& deadline) {
  const std::lock_guard lock(mutex_);
  std::erase_if(buffers_, [&](std::span<char> known) { return known.data() == buffer.data(); });
  if (found_) found_->channel->Unregister(buffer, deadline);
}

}  // namespace leasekv::client
