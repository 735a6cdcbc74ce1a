// How a Core runs jobs: their steps, their order and their timers.

#include "client/core/core.h"

#include "proto/greeting.h"

namespace leasekv::client {
namespace {

using proto::Op;

// With several servers at work, a blocking core waits for each in turn for this long.
constexpr Duration kWaitForEach = 1ms;
// A call is tried again after half the time that it has waited, within these bounds.
constexpr Duration kShortestPause = 250us;
constexpr Duration kLongestPause = Deadline::kCancelInterval;

Status CheckRegistered(const Call& call, const RegisteredBuffers& buffers) {
  if (call.command.writes() && call.value_parts.empty())
    return buffers.CheckCovers(call.command.value);
  for (const std::span<const char> part : call.value_parts.buffers())
    LEASEKV_RETURN_IF_ERROR(buffers.CheckCovers(part));
  if (call.command.writes()) return {};
  for (const std::span<char> part : call.result.buffers().buffers())
    LEASEKV_RETURN_IF_ERROR(buffers.CheckCovers(part));
  return {};
}

Status CheckArguments(const Call& call, const RegisteredBuffers& buffers) {
  const proto::Command& command = call.command;
  const size_t key_size = command.key.size();
  if (!proto::IsValidKeySize(key_size) &&
      (key_size > 0 || command.Is(proto::kOnKey) || command.op == Op::kLeases))
    return proto::CheckKeySize(key_size);
  if (call.needs_registered_memory) {
    LEASEKV_RETURN_IF_ERROR(CheckRegistered(call, buffers));
  }
  if (!call.after.empty()) LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(call.after.size()));
  if (command.lease_for != 0ns) LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(command.lease_for));
  // Only a memcached command that is being forwarded has both.
  const bool is_over =
      command.ttl == proto::kAlreadyOver && command.modifiers != &proto::kNoModifiers;
  if (command.ttl == 0ns || is_over || command.Has(proto::kUnixTtl)) return {};
  return proto::CheckTtl(command.ttl);
}

bool IsLargeFetch(const Call& call) {
  return call.command.modifiers->size_limit > proto::kMaxReplyBody && !call.command.writes();
}

}  // namespace

Job::Step Job::Run(std::span<Call> calls, Duration limit) {
  core_->Submit(*this, calls, limit);
  return {{}, *this};
}

Core::Core(Context& context, Mode mode, ChannelWatcher* watcher)
    : mode_(mode),
      has_one_server_(context.has_one_server()),
      has_cache_(context.environment().cache_for != nullptr),
      clock_(context.clock()),
      shared_{context, context.NewCounters(), watcher},
      directory_(context.environment().directory),
      must_join_list_(directory_ && directory_->map()->is_fixed_list && !has_one_server_) {}

void Core::Start(Job& job, std::span<Call> calls) {
  job.core_ = this;
  Submit(job, calls, Duration::max());
}

void Core::Start(Job& job, Task task) {
  job.core_ = this;
  job.task_ = std::move(task);
  job.waiter_ = job.task_.handle();
  Resume(job);
}

void Core::Drop(Job& job) {
  if (job.unfinished_ > 0) Expire(job, /*timed_out=*/false);
  LeaveTurn(job);
  job.Unlink();
}

void Core::Submit(Job& job, std::span<Call> calls, Duration limit) {
  if (shared_.buffers.version() != context().buffers_version()) (void)PinBuffers();
  job.calls_ = calls;
  job.limit_ = limit;
  job.since_ = Instant::max();
  job.unfinished_ = calls.size() + 1;  // The step must not end within this function.
  unscheduled_.PushBack(job);

  const bool is_late = job.deadline_.timeout() <= 0ns ||
                       ((job.deadline_.started() || calls.size() > 1) && job.deadline_.Passed());
  for (Call& call : calls) {
    call.job = &job;
    if (call.command.op == Op::kGet) shared_.counters.gets.Add();
    if (Status bad = CheckArguments(call, shared_.buffers); !bad.ok()) {
      Complete(call, std::move(bad));
    } else if (is_late) {
      const Status bad_timeout = CheckTimeout(job.deadline_.timeout());
      Complete(call, bad_timeout.ok() ? proto::NoAnswer(job.deadline_) : bad_timeout);
    }
  }
  if (job.order != Job::Order::kAny && !std::exchange(job.has_had_turn_, true)) {
    job.turn_ = std::make_unique<Turn<Job>>(job, job.order == Job::Order::kAlone);
    job_turns_.Enter(*job.turn_);
  }
  if (!job.turn_ || job.turn_->granted) Admit(job);
  // A step with a limit and no calls is a sleep, which only its timer ends.
  if ((!calls.empty() || limit == Duration::max()) && --job.unfinished_ == 0) EndStep(job);
}

// Where a batch's writes may be sent again or take different connections, one could overtake an
// earlier one on its key. So those take turns too.
void Core::Admit(Job& job) {
  const auto may_overtake = [&] {
    return !has_one_server_ || mode_ == Mode::kEvents ||
           std::ranges::any_of(job.calls_, &Call::IsWorthARail);
  };
  const bool is_write_batch = job.calls_.size() > 1 && job.calls_[0].command.writes();
  const bool takes_turns = job.order == Job::Order::kByKey ||
                           (job.order == Job::Order::kAny && is_write_batch && may_overtake());
  if (job.order == Job::Order::kByPrefix) key_order_.Enter(job, job.prefix);
  // An ordered job may be admitted while another's call is being completed, so it only joins the
  // line.
  const bool goes_now = !takes_turns && job.order == Job::Order::kAny;
  if (goes_now) BeginRound(&job);
  for (Call& call : job.calls_) {
    if (call.done()) continue;
    if (takes_turns && call.command.Is(proto::kOnKey)) key_order_.Enter(call);
    goes_now ? Dispatch(call) : granted_.PushBack(call);
  }
}

void Core::LeaveTurn(Job& job) {
  if (job.order == Job::Order::kByPrefix) key_order_.Leave(job);
  if (!job.turn_) return;
  job_turns_.Leave(*job.turn_, [this](Job& next) { Admit(next); });
  job.turn_.reset();
}

void Core::Complete(Call& call, Status status) {
  call.Unlink();
  call.state = Call::State::kDone;
  call.status = std::move(status);
  if (!call.status.ok()) {
    call.result.Clear();
  } else if (call.result.is_out_of_memory()) {
    call.status = Error(Code::kNoRoom, "this process has no memory for a value of ",
                        FormatSize(call.result.size()), "; read it in ranges");
  } else if (call.result.overflowed()) {
    call.status = BufferTooShort(call.result.size(), call.result.room());
  }
  if (call.turn) key_order_.Leave(call);
  if (--call.job->unfinished_ == 0) EndStep(*call.job);
}

void Core::EndStep(Job& job) {
  if (job.timer_) timers_.erase(*std::exchange(job.timer_, std::nullopt));
  // A task may wait long between its steps, and must not hold up a flush meanwhile.
  if (job.order == Job::Order::kByKey) LeaveTurn(job);
  job.waiter_ ? ready_.PushBack(job) : MarkDone(job);
}

void Core::Resume(Job& job) {
  job.waiter_.resume();
  if (job.task_.handle().done()) MarkDone(job);
}

void Core::MarkDone(Job& job) {
  job.Unlink();
  job.done_ = true;
  LeaveTurn(job);
  if (join_ && &job == &*join_) {
    join_failure_ = job.result();
    join_ended_at_ = clock_.Now();
    must_join_list_ = !join_failure_.ok();
  } else if (job.is_remnant_) {
    has_done_remnants_ = true;
  } else if (mode_ == Mode::kEvents) {
    done_.PushBack(job);
  }
}

bool Core::Poll() {
  const bool progress = Advance();
  return RunTimers() || progress;
}

bool Core::Advance() {
  bool progress = !granted_.empty();
  if (progress) BeginRound(granted_.front()->job);
  while (Call* call = granted_.PopFront()) Dispatch(*call);

  for (Peer *peer = active_.front(), *next = nullptr; peer != nullptr; peer = next) {
    next = active_.After(*peer);
    progress |= peer->Advance();
    // An event loop also takes the replies that nobody waits for, which would else block the link.
    const bool listens =
        mode_ == Mode::kEvents && peer->linked() && peer->connection()->awaits_replies();
    if (!listens && !peer->has_work()) peer->Unlink();
  }
  SettleReturned();
  if (!retired_.empty()) CloseRetired();
  if (std::exchange(has_done_remnants_, false)) remnants_.remove_if(std::mem_fn(&Job::done));
  while (Job* job = ready_.PopFront()) {
    Resume(*job);
    progress = true;
  }
  return progress || !granted_.empty() || !ready_.empty();
}

void Core::Finish(Job& job) {
  // Most jobs are over after one wait for one server, and need no timer.
  if (job.done()) return;
  const bool may_wait =
      !Advance() && !job.done() && job.to_retry_.empty() && job.limit_ == Duration::max();
  if (may_wait && !active_.empty() && active_.After(*active_.front()) == nullptr) {
    Deadline first(clock_, std::min(job.deadline_.NextSleep(), kLongestPause));
    active_.front()->connection()->Wait(first);
    Advance();
  }
  while (!job.done()) {
    if (Poll()) continue;
    const Duration sleep = next_timer() - timers_run_at_;
    Peer* const peer = active_.front();
    if (sleep <= 0ns || job.done()) continue;
    if (peer == nullptr) {
      clock_.SleepFor(sleep);
      continue;
    }
    Deadline slice(clock_, active_.After(*peer) == nullptr ? sleep : std::min(sleep, kWaitForEach));
    active_.PushBack(*peer);
    peer->connection()->Wait(slice);
  }
}

void Core::Arm() {
  for (Peer* peer = active_.front(); peer != nullptr; peer = active_.After(*peer))
    peer->connection()->channel().Arm();
}

// Returns whether any was due.
bool Core::RunTimers() {
  if (unscheduled_.empty() && timers_.empty()) return false;
  const Instant now = timers_run_at_ = clock_.Now();
  const bool any_due = next_timer() <= now;
  while (next_timer() <= now) {
    Job& job = *timers_.begin()->second;
    timers_.erase(*std::exchange(job.timer_, std::nullopt));
    if (job.deadline_.Passed() || now - job.since_ >= job.limit_) {
      Expire(job, /*timed_out=*/true);
      continue;
    }
    unscheduled_.PushBack(job);
    if (directory_ && !job.calls_.empty()) directory_->OnDelay(now - job.since_);
    BeginRound(&job);
    CallList again;
    again.TakeAllOf(job.to_retry_);
    while (Call* call = again.PopFront()) Dispatch(*call);
  }
  while (Job* job = unscheduled_.PopFront()) Schedule(*job, now);
  // A card notices that its link is dead only when it has something to send.
  for (Peer* peer = active_.front(); any_due && peer != nullptr; peer = active_.After(*peer))
    peer->connection()->channel().Probe();
  return any_due;
}

void Core::Schedule(Job& job, Instant now) {
  job.since_ = std::min(job.since_, now);
  const Duration waited = now - job.since_;
  // A change of the map raises no event, so it is looked for at the longest pause.
  Duration sleep = has_one_server_ ? Duration(1s) : kLongestPause;
  if (!job.to_retry_.empty()) sleep = std::clamp(waited / 2, kShortestPause, kLongestPause);
  sleep = std::min({sleep, job.limit_ - waited, job.deadline_.NextSleep()});
  if (job.timer_) timers_.erase(*job.timer_);
  job.timer_ = timers_.emplace(now + sleep, &job);
}

void Core::Expire(Job& job, bool timed_out) {
  job.unfinished_ += job.calls_.empty() ? 0 : 1;
  for (Call& call : job.calls_) {
    if (call.peer != nullptr) call.peer->Abandon(call);
  }
  if (mode_ == Mode::kEvents &&
      (!timed_out || job.deadline_.timeout() < context().options().timeout))
    LeaveRemnant(job);
  for (Call& call : job.calls_) {
    if (call.done()) continue;
    Peer* const peer = std::exchange(call.peer, nullptr);
    // Closing its connection is the only way to stop a large value that nobody wants.
    if (peer != nullptr)
      peer->Recover(timed_out || (call.state == Call::State::kSent && IsLargeFetch(call)));
    Complete(call, WhyLate(call, peer));
  }
  job.unfinished_ = 0;
  EndStep(job);
  SettleReturned();
}

void Core::LeaveRemnant(Job& job) {
  const auto is_awaited = [](const Call& call) {
    return call.state == Call::State::kSent && !IsLargeFetch(call);
  };
  const size_t count = std::ranges::count_if(job.calls_, is_awaited);
  if (count == 0) return;
  Remnant& remnant = remnants_.emplace_back(clock_, context().options().timeout, nullptr);
  remnant.calls.reserve(count);
  for (Call& call : job.calls_) {
    if (!is_awaited(call)) continue;
    Call& stand_in = remnant.calls.emplace_back(
        Call{.command = {.op = call.command.op, .key = remnant.keys.emplace_back(call.command.key)},
             .state = call.state,
             .id = call.id,
             .job = &remnant,
             .peer = call.peer,
             .turn = std::move(call.turn)});
    if (call.MayHoldUpItsConnection()) stand_in.command.modifiers = &kAnySize;
    if (stand_in.turn) stand_in.turn->PassTo(stand_in);
    call.peer->connection()->AwaitInstead(stand_in);
  }
  remnant.turn_ = std::move(job.turn_);
  if (remnant.turn_) remnant.turn_->owner = &remnant;
  remnant.is_remnant_ = true;
  remnant.calls_ = remnant.calls;
  remnant.unfinished_ = count;
  remnant.limit_ = Duration::max();
  remnant.since_ = Instant::max();
  unscheduled_.PushBack(remnant);
}

Status Core::PinBuffers() {
  shared_.buffers = context().buffers();
  Status first_failure;
  for (const auto& [name, peer] : peers_) {
    if (peer->connection() == nullptr) continue;
    Status pinned = peer->connection()->Pin(shared_.buffers, context().options().timeout);
    if (first_failure.ok()) first_failure = std::move(pinned);
  }
  return first_failure;
}

}  // namespace leasekv::client
