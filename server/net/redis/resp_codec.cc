#include "server/net/redis/resp_codec.h"

namespace leasekv::server::redis {
namespace {

using Input = Codec::Input;

constexpr size_t kReplyRoomBytes = proto::kMaxReplyBody + kKiB;
constexpr size_t kBytesPerQueuedWord = 64;
constexpr size_t kMostBytesAhead = 48 * kMiB;
constexpr Duration kLoginTime = 60s;  // Enough to type AUTH.

Status CommandTooLarge() {
  return Error(Code::kInvalidArgument, "the command is over the limit of ",
               FormatSize(kMaxValueBytes),
               "; split it, or use a leasekv client for a larger value");
}

}  // namespace

RespCodec::RespCodec(Service& service, Fd socket, std::string address)
    : StreamCodec(service, std::move(socket), kReplyRoomBytes),
      session_(service, stream_),
      pace_kept_at_(service.engine.Now()),
      log_in_by_(service.engine.Now() + kLoginTime) {
  session_.address = std::move(address);
}

void RespCodec::Attach(const Origin& origin) {
  mailbox_ = origin.mailbox;
  session_.watches.Attach(origin.mailbox);
}

void RespCodec::Tick() {
  const ServerTime now = service_.engine.Now();
  if (session_.settings.role) log_in_by_ = now + kLoginTime;  // RESET logs it out again.
  CheckPace(now);
  session_.watches.Tick();
  ticks_without_room_ = stream_.flushed() ? 0 : std::min(ticks_without_room_ + 1, 2);
  if (ticks_without_room_ == 2 && stream_.readable()) mailbox_->Wake();
}

// While memory is short, a client that holds some must keep up the pace of any other transfer.
void RespCodec::CheckPace(ServerTime now) {
  const bool awaits_client = !stream_.flushed() || (!awaits_server_ && deferred_.empty());
  if (!awaits_client || !session_.heap.is_large() || !service_.redis_heap.budget.used_up() ||
      bytes_moved_ >= TransferWatch::kMinBytesPerSecond * (TransferWatch::kStallTime / 1s)) {
    pace_kept_at_ = now;
    bytes_moved_ = 0;
  }
  is_too_slow_ = now - pace_kept_at_ > TransferWatch::kStallTime;
}

// Most clients send a whole pipeline before they read any reply. If that is more than the kernel
// holds, each end would wait for the other.
bool RespCodec::HasRoom() {
  if (StreamCodec::HasRoom()) {
    ticks_without_room_ = 0;
    return true;
  }
  while (ticks_without_room_ == 2 && session_.settings.role &&
         stream_.bytes_ahead() < kMostBytesAhead && session_.heap.MayGrow() && stream_.ReadAhead())
    ChargeHeap();
  ChargeHeap();
  return false;
}

Input RespCodec::Decode(Request& request) {
  request.arrived_earlier = true;  // A call that reads the socket gives no request.
  const Input input = Step(request);
  ChargeHeap();
  awaits_server_ = input == Input::kRequest || input == Input::kDelayed || task_;
  return input;
}

void RespCodec::ChargeHeap() {
  session_.heap.Hold(stream_.bytes_ahead() + parser_.heap_bytes() + session_.heap_bytes(),
                     /*is_busy=*/task_.has_value());
}

Input RespCodec::Step(Request& request) {
  if (!session_.out.kept().empty()) {
    SendKept();
    return Input::kHandled;
  }
  if (is_closing()) return Linger();
  if (session_.question) return Ask(*std::exchange(session_.question, std::nullopt), request);
  if (session_.gets_left > 0) {
    asked_ = Answer{Answer::Form::kValue};
    return Ask(session_.script.steps().last(session_.gets_left--).front().command(), request);
  }
  if (!deferred_.empty() && must_await_deferred_) return Input::kNone;
  if (task_) {
    if (!session_.awaits_memory) return Input::kNone;
    if (!session_.heap.MayGrow()) return Input::kDelayed;
    session_.awaits_memory = false;
    Resume(session_.waiter);
    return Input::kHandled;
  }
  must_await_deferred_ = false;
  if (session_.settings.tracking == Settings::Tracking::kOff) session_.watches.StopTracking();
  if (deferred_.empty() && session_.watches.has_pushes()) {
    session_.watches.WritePushes(session_.out);
    return Input::kHandled;
  }
  session_.script.Clear();
  return TakeCommand(request);
}

void RespCodec::SendKept() {
  const size_t sent = WritePart(session_.out.kept(), 0);
  session_.out.Consume(sent);
  bytes_moved_ += sent;
}

Input RespCodec::TakeCommand(Request& request) {
  if (!session_.settings.role) {
    const Result<Role> role = service_.access.Admit(stream_.proven_identity());
    if (role.ok() && !stream_.input().empty()) session_.settings.role = *role;
  }
  if (!parsed_) {
    const bool grows = (parser_.is_within_command() || session_.queue) && !stream_.input().empty();
    if (grows && session_.heap.is_large() && !session_.heap.MayGrow()) return Input::kDelayed;
    if (commands_prefetched_ == 0 && Prefetch(request)) return Input::kRequest;
    std::string_view input = stream_.input();
    const Parser::Result result = parser_.Parse(input, /*is_stranger=*/!session_.settings.role);
    bytes_moved_ += stream_.input().size() - input.size();
    stream_.Consume(stream_.input().size() - input.size());
    if (result == Parser::Result::kNeedMore) return AwaitInput();
    parsed_ = result;
    commands_prefetched_ -= std::min<size_t>(commands_prefetched_, 1);
  }
  const Input input = Dispatch(request);
  if (input == Input::kRequest || input == Input::kHandled) parsed_.reset();
  must_await_deferred_ |= input == Input::kNone;
  return input;
}

// Names the keys of the next commands, so that their cache misses overlap. Returns whether it has.
bool RespCodec::Prefetch(Request& request) {
  if (!session_.settings.role || session_.queue || parser_.is_within_command()) return false;
  std::string_view input = stream_.input();
  Script& script = session_.script;
  script.database = session_.settings.database;
  bool writes = false;
  while (commands_prefetched_ < key_hashes_.size()) {
    const std::optional<std::array<std::string_view, 2>> words = SkimCommand(input);
    if (!words || (commands_prefetched_ == 0 && input.empty())) break;
    const auto [name, key] = *words;
    writes |= IsWord(name, "set");
    key_hashes_[commands_prefetched_++] = service_.welcome.geometry.HashKey(script.StoredKey(key));
  }
  request.command = {.op = proto::Op::kPrefetch,
                     .flags = writes ? proto::kPrefetchForWrites : 0,
                     .value = BytesOfAll(std::span(key_hashes_).first(commands_prefetched_))};
  return commands_prefetched_ > 0;
}

// A client may end its output and still wait for the replies, as netcat does.
Input RespCodec::AwaitInput() {
  if (const std::optional<Input> input = ReadMore()) return *input;
  if (!deferred_.empty()) return Input::kNone;
  Close(Status(Code::kUnavailable));
  return Input::kHandled;
}

// It gives kNone or kDelayed if it must be called again for the same command.
Input RespCodec::Dispatch(Request& request) {
  const Arguments arguments = parser_.arguments();
  const CommandInfo* const info =
      parsed_ == Parser::Result::kCommand ? FindCommand(arguments[0]) : nullptr;
  const bool is_valid = info != nullptr && info->Takes(arguments.size());
  if (is_valid && session_.settings.role && !session_.queue) {
    if (Planned* const* plan = std::get_if<Planned*>(&info->run))
      return Plan(*info, **plan, request);
  }
  if (!deferred_.empty()) return Input::kNone;
  Writer& out = session_.out;
  if (parsed_ == Parser::Result::kTooLarge) return Reject(nullptr, CommandTooLarge());
  if (parsed_ == Parser::Result::kBroken) {
    out.Error(StrCat("ERR Protocol error: ", parser_.error()));
    Close(Error(Code::kProtocolError, "it has broken Redis's protocol: ", Escape(parser_.error())));
    return Input::kHandled;
  }
  // A web page can make a browser send a request here, with commands in its body.
  if (IsWord(arguments[0], "post") || IsWord(arguments[0], "host:")) {
    Close(Error(Code::kProtocolError, "it has sent HTTP to the Redis port"));
    return Input::kHandled;
  }
  if (info == nullptr) return Reject(info, UnknownCommand(arguments));
  if (!is_valid) return Reject(info, WrongArity(info->name));
  if (!session_.settings.role && !info->Is(CommandInfo::kBeforeLogin)) {
    out.Error("NOAUTH Authentication required.");
    return Input::kHandled;
  }
  if (info->Is(CommandInfo::kBeforeLogin) && service_.engine.Now() < session_.next_guess_at)
    return Input::kDelayed;
  if (session_.queue && !info->Is(CommandInfo::kNeverQueued)) return Enqueue(*info, arguments);

  if (!session_.queue) session_.has_opted = std::exchange(session_.opts_next, false);
  session_.is_private = is_private();
  session_.script.database = session_.settings.database;
  if (Immediate* const* run = std::get_if<Immediate*>(&info->run)) {
    if (const Status status = (*run)(arguments, session_, out); !status.ok()) out.Error(status);
    if (session_.has_quit) Close(Status(Code::kUnavailable));
  } else {
    Resume(task_.emplace(std::get<Routine*>(info->run)(arguments, session_)).handle());
  }
  return Input::kHandled;
}

Input RespCodec::Reject(const CommandInfo* info, const Status& why) {
  if (info != nullptr && info->name == "exec") {
    session_.EndTransaction();
    session_.out.Error(StrCat("EXECABORT Transaction discarded because of: ", why.message()));
    return Input::kHandled;
  }
  if (session_.queue) session_.queue = Queue{.is_doomed = true};
  session_.out.Error(why);
  return Input::kHandled;
}

Input RespCodec::Enqueue(const CommandInfo& info, Arguments arguments) {
  if (info.Is(CommandInfo::kNotAfterMulti))
    return Reject(&info, Refuse("Command '", info.name, "' not allowed inside a transaction"));
  // It would have to lock out all other commands, or its guesses would not be slowed.
  if (std::holds_alternative<Routine*>(info.run) || info.Is(CommandInfo::kBeforeLogin))
    return Reject(&info, Refuse("leasekv does not support '", info.name, "' inside a transaction"));
  Queue& queue = *session_.queue;
  if (!queue.is_doomed) {
    for (const std::string_view word : arguments) queue.bytes += kBytesPerQueuedWord + word.size();
    if (queue.bytes > proto::kMaxTransactionBytes || queue.entries.size() == proto::kMaxSteps)
      return Reject(&info, proto::TransactionTooLarge());
    queue.entries.push_back({&info, {arguments.begin(), arguments.end()}});
  }
  session_.out.Raw("+QUEUED\r\n");
  return Input::kHandled;
}

Input RespCodec::Plan(const CommandInfo& info, Planned& plan, Request& request) {
  Script& script = session_.script;
  script.database = session_.settings.database;
  script.End(plan(parser_.arguments(), script), info.Is(CommandInfo::kReads));
  const bool is_request =
      script.is_one_command() && script.answers()[0].form != Answer::Form::kValues;
  const bool may_track = session_.settings.tracking != Settings::Tracking::kOff;
  if (!deferred_.empty() && (!is_request || may_track)) return Input::kNone;
  session_.has_opted = std::exchange(session_.opts_next, false);
  if (may_track) TrackReads(session_);
  if (!is_request) {
    Resume(task_.emplace(RunCommand(info, session_)).handle());
    return Input::kHandled;
  }
  must_await_deferred_ = may_track;  // NoteTtls will need its script.
  asked_ = script.answers()[0];
  return Ask(script.steps()[0].command(), request);
}

// A long value goes in parts, so that no lock is held while it is copied.
Input RespCodec::Ask(const proto::Command& command, Request& request) {
  role_ = *session_.settings.role;
  request.command = command;
  if (command.value.size() > proto::kMaxRequestBody && command.op != proto::Op::kTransaction) {
    request.value_size = command.value.size();
    unsent_value_ = std::exchange(request.command.value, {});
  }
  return Input::kRequest;
}

std::optional<Codec::Part> RespCodec::DecodePart(std::span<char> /*place*/, uint64_t left) {
  const std::string_view part =
      unsent_value_.substr(unsent_value_.size() - left, TcpStream::kBufferBytes);
  return Part{.bytes = part, .is_last = part.size() == left};
}

void RespCodec::Defer() {
  if (!task_) deferred_.push_back(*std::exchange(asked_, std::nullopt));
}

void RespCodec::Resume(std::coroutine_handle<> task) {
  task.resume();
  if (!task_->handle().done()) return;
  if (const Status status = task_->await_resume(); !status.ok()) session_.out.Error(status);
  task_.reset();
  session_.gathered_bytes = 0;
}

size_t RespCodec::Encode(const Reply& reply) {
  if (reply.command.op == proto::Op::kRecall) {
    session_.watches.OnNotices(reply.outcome.value());
    return 0;
  }
  if (reply.outcome.status.ok()) session_.NoteSuccess(reply.command);
  if (task_) {
    session_.outcome = &reply.outcome;
    Resume(session_.waiter);
    return 0;
  }
  const Answer& answer = deferred_.empty() ? *asked_ : deferred_.front();
  const proto::StepOutcome outcome = AsStep(reply.outcome);
  if (answer.only_reads) NoteTtls({&outcome, 1}, session_);
  size_t bytes_left = 0;
  if (const std::optional<std::string_view> value = answer.ValueIn(outcome);
      value && value->size() > proto::kMaxReplyBody) {
    session_.out.BeginBulk(value->size());
    bytes_after_slice_ = outcome.value.end() - value->end();
    bytes_left = value->size() + bytes_after_slice_;
  } else {
    answer.Write({&outcome, 1}, session_.out);
  }
  if (!deferred_.empty()) deferred_.pop_front();
  return bytes_left;
}

size_t RespCodec::EncodePart(uint16_t /*id*/, std::string_view rest) {
  if (!session_.out.kept().empty()) {
    SendKept();
    return rest.size();
  }
  const std::string_view wanted = rest.substr(0, rest.size() - bytes_after_slice_);
  const size_t sent = WritePart(wanted, 0);
  bytes_moved_ += sent;
  if (sent < wanted.size()) return rest.size() - sent;
  session_.out.EndBulk();
  return 0;
}

Status RespCodec::StatusAt(ServerTime now) const {
  LEASEKV_RETURN_IF_ERROR(StreamCodec::StatusAt(now));
  if (is_too_slow_)
    return Error(Code::kDeadlineExceeded, "the client stalled, with memory that others wait for");
  if (!session_.settings.role && now >= log_in_by_ &&
      !service_.access.Admit(stream_.proven_identity()).ok())
    return Error(Code::kDeadlineExceeded, "the client did not log in");
  return {};
}

}  // namespace leasekv::server::redis
