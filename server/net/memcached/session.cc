#include "server/net/memcached/session.h"

#include "common/transport/endpoint.h"
#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"

namespace leasekv::server::memcached {
namespace {

using proto::Op;
using Activity = FrontEnd::Activity;
using Verb = Command::Verb;

// After this many steps other clients get their turn.
constexpr int kStepsPerTurn = 128;

// The lines of other commands than get. Bounded, so that a copy of one costs little.
constexpr size_t kMaxLineBytes = 8 * kKiB;
constexpr size_t kMaxSmallValueBytes = proto::kMaxRequestBody;

std::string_view WithoutReturn(std::string_view text) {
  if (text.ends_with('\r')) text.remove_suffix(1);
  return text;
}

// Whether the peer's bytes never leave this host.
bool IsLocalPeer(const Fd& socket) {
  const Endpoint peer = Endpoint::PeerOf(socket);
  return peer.address()->sa_family == AF_UNIX || peer.IsLoopback();
}

// The rule decides what happens. The op tells the engine only what the command is like.
Op OpFor(const Command& command) {
  switch (command.verb) {
    case Verb::kStore:
      return command.mode == Command::kSet && !command.version ? Op::kSet : Op::kAdd;
    case Verb::kDelete:
      return Op::kDelete;
    case Verb::kCount:
      return Op::kIncrement;
    case Verb::kDebug:
      return Op::kExists;
    default:
      return command.meta || command.Has('v') ? Op::kGet : Op::kTouch;
  }
}

}  // namespace

Session::Session(Service& service, Fd socket, std::function<void()> wake, Forwarder::Watch watch)
    : service_(service),
      engine_(service.engine),
      peer_is_local_(IsLocalPeer(socket)),
      stream_(std::move(socket)),
      mailbox_(std::make_shared<Mailbox>(std::move(wake))),
      log_in_by_(engine_.Now() + Access::kHandshakeTime) {
  if (FindTlsKey find_key = service.access.KeyFinder()) {
    stream_.OfferTls(std::move(find_key));
  } else {
    Admit(Role::kAdmin);
  }
  if (service.membership != nullptr)
    forwarder_.emplace(*service.membership, service.access, service.welcome.cluster_id,
                       std::move(watch));
}

Activity Session::Serve() {
  Activity activity = Activity::kIdle;
  for (int steps = 0; steps < kStepsPerTurn; ++steps) {
    if (stream_.room() < kReplyRoom) stream_.Flush();
    if (stream_.room() < kReplyRoom) break;
    const bool flushing = state_ == State::kExecuting && command_.verb == Verb::kFlush;
    const Activity step = Step();
    if (step != Activity::kIdle && activity != Activity::kBusy) activity = step;
    if (step != Activity::kBusy || flushing) break;
  }
  stream_.Flush();
  return activity;
}

void Session::Tick() {
  if (operation_ && operation_->upload) operation_->upload->WipeIfSlow();
}

Status Session::Verdict(ServerTime now) const {
  LEASEKV_RETURN_IF_ERROR(stream_.status());
  if (state_ == State::kLogin) return LoginVerdict(now);
  if (state_ == State::kLingering && (stream_.ended() || now >= linger_until_)) return why_closing_;
  return transfer_.Verdict(now);
}

Activity Session::Step() {
  switch (state_) {
    case State::kLogin:
      return TakeLogin();
    case State::kLine:
      return TakeLine();
    case State::kKeys:
      return TakeKey();
    case State::kValue:
      return TakeValue();
    case State::kReserving:
      return Reserve();
    case State::kReceiving:
    case State::kSkipping:
      return Receive();
    case State::kExecuting:
      return Execute();
    case State::kForwarding:
      return Forward();
    case State::kSending:
      SendPart();
      return Activity::kBusy;
    case State::kClosing:
    case State::kLingering:
      break;
  }
  return Close();
}

// A client may end its output and still wait for the replies, as netcat does.
Activity Session::AwaitInput() {
  if (stream_.readable() && stream_.Fill()) return Activity::kBusy;
  return stream_.ended() ? BeginClosing(Status(Code::kUnavailable)) : Activity::kIdle;
}

Activity Session::TakeLine() {
  const std::string_view input = stream_.input();
  if (first_line_ && input.starts_with(kBinaryMagic)) return RefuseBinary();
  if (first_line_ && StartsWithTlsRecord(input)) return RefuseLogin(kNoTokenHere);
  const size_t end = input.find('\n');
  if (end == std::string_view::npos && input.size() < TcpStream::kBufferBytes) return AwaitInput();
  first_line_ = false;

  const std::string_view line = WithoutReturn(input.substr(0, end));
  command_ = Parse(line, decoded_key_);
  if (forwarder_)
    line_to_forward_ =
        line.substr(0, command_.verb == Verb::kGetKeys
                           ? std::min<size_t>(command_.key.data() - input.data(), kMaxLineBytes)
                           : kMaxLineBytes);
  if (command_.verb == Verb::kGetKeys) {
    stream_.Consume(command_.key.data() - input.data());
    keys_prefetched_ = 0;
    state_ = State::kKeys;
    return Activity::kBusy;
  }
  if (end == std::string_view::npos ||
      (line.size() > kMaxLineBytes && command_.reply != kBadFormat)) {
    command_.noreply = false;
    Answer("CLIENT_ERROR line too long");
    return BeginClosing(
        Error(Code::kProtocolError, "a memcached command, or a key in one, is too long"));
  }
  stream_.Consume(end + 1);
  // Reading on moves the input, and with it the line.
  const size_t block = command_.data_bytes.value_or(0);
  if (command_.verb == Verb::kStore &&
      (block > kMaxSmallValueBytes || stream_.input().size() < block + kLineEnd.size())) {
    command_ = Parse(line_ = line, decoded_key_);
  }
  Begin();
  return Activity::kBusy;
}

Activity Session::RefuseBinary() {
  if (stream_.input().size() < kBinaryHeaderBytes) return AwaitInput();
  constexpr std::string_view kWhy =
      "leasekv has no binary protocol; set the client to the text or meta protocol";
  WriteBinaryRefusal(stream_.input(), kWhy, stream_);
  return BeginClosing(Error(Code::kProtocolError, kWhy));
}

void Session::Begin() {
  switch (command_.verb) {
    case Verb::kReply:
      Answer(command_.reply);
      return Finish();
    case Verb::kStats:
      return WriteStats(command_.key, service_.Stats(), stream_);
    case Verb::kQuit:
      BeginClosing(Status(Code::kUnavailable));
      return;
    case Verb::kFlush:
      return BeginFlush();
    case Verb::kForwarded:
      return AcceptForwarded();
    default:
      if (command_.data_bytes > kMaxSmallValueBytes && SetsLoginKey()) {
        Answer(kLoginFailed);
        return Finish();
      }
      BeginOperation(command_.key);
  }
  // The engine refuses an oversized value by its size alone.
  if (command_.verb == Verb::kStore && operation_->value_size <= proto::kMaxValueBytes) {
    bytes_left_ = *std::exchange(command_.data_bytes, std::nullopt);
    state_ = bytes_left_ <= kMaxSmallValueBytes ? State::kValue : State::kReserving;
  }
}

void Session::BeginFlush() {
  if (role_ != Role::kAdmin) return Answer("CLIENT_ERROR flush_all not allowed");
  const bool later = command_.ttl > 0ns;
  if (later && forwarder_)
    return Answer("CLIENT_ERROR a record that moves would escape a delayed flush_all");
  if (forwarder_ && !forwarded_at_) {
    return BeginForwarding({.line = "flush_all", .repeatable = true, .hidden_reply = "OK"},
                           engine_.Now());
  }
  if (later && engine_.durable())
    return Answer("CLIENT_ERROR a restart would forget a delayed flush_all");
  service_.delayed_flush.BeginAt(later ? engine_.Now() + command_.ttl : proto::kNever);
  if (later) return Answer("OK");
  operation_.emplace().op = Op::kFlush;
  operation_->mailbox = &mailbox_;
  operation_->version = forwarded_at_.value_or(0);
  state_ = State::kExecuting;
}

void Session::BeginOperation(std::string_view key) {
  Operation& operation = operation_.emplace();
  operation.op = OpFor(command_);
  operation.key = key;
  operation.value_size = command_.data_bytes.value_or(0);
  operation.small_value = command_.Has('v') ? &small_value_ : nullptr;
  operation.renews = !command_.Has('u') && command_.verb != Verb::kDebug;
  operation.mailbox = &mailbox_;
  operation.forwarding_budget = forwarded_at_ ? nullptr : &service_.forwarded_values;
  operation.rule = [this](const proto::RecordHeader* current, ServerTime now) {
    return Decide(command_, current, now, findings_, small_value_);
  };
  state_ = State::kExecuting;
}

Activity Session::TakeKey() {
  stream_.Consume(std::min(stream_.input().find_first_not_of(' '), stream_.input().size()));
  const std::string_view input = stream_.input().substr(0, kMaxKeyBytes + kLineEnd.size());
  const size_t end = std::min(input.find(' '), input.find('\n'));
  if (end == std::string_view::npos && input.size() < kMaxKeyBytes + kLineEnd.size())
    return AwaitInput();
  std::string_view key = input.substr(0, end);
  if (end != std::string_view::npos && input[end] == '\n') key = WithoutReturn(key);
  if (key.size() > kMaxKeyBytes) {
    Answer(kBadFormat);
    return BeginClosing(Error(Code::kProtocolError, "a key in a memcached command is too long"));
  }
  if (key.empty()) {
    stream_.Consume(end + 1);
    Answer("END");
    state_ = State::kLine;
    return Activity::kBusy;
  }
  if (keys_prefetched_ == 0 && input[end] == ' ') PrefetchKeys();
  keys_prefetched_ -= std::min<size_t>(keys_prefetched_, 1);
  stream_.Consume(end);
  if (command_.noreply) return Activity::kBusy;  // An earlier key has failed.
  BeginOperation(key);
  return Execute();
}

void Session::PrefetchKeys() {
  std::array<uint64_t, proto::kMaxPrefetchKeys> hashes;
  std::string_view keys = stream_.input().substr(0, hashes.size() * (kMaxKeyBytes + 1));
  keys = WithoutReturn(keys.substr(0, keys.find('\n')));
  while (keys_prefetched_ < hashes.size() && !keys.empty()) {
    hashes[keys_prefetched_++] = engine_.geometry().HashKey(TakeWord(keys));
  }
  engine_.Prefetch(std::span(hashes).first(keys_prefetched_), Intent::kRead);
}

// Also takes the line end after a large value, which then has no bytes left.
Activity Session::TakeValue() {
  if (stream_.input().size() < bytes_left_ + kLineEnd.size()) return AwaitInput();
  transfer_.Stop();
  if (const std::optional<Activity> activity = TakeLaterLogin()) return *activity;
  operation_->value = TakeData();
  const bool well_ended = stream_.input().starts_with(kLineEnd);
  stream_.Consume(kLineEnd.size());
  if (!well_ended) {
    Answer("CLIENT_ERROR bad data chunk");
    Finish();
    return Activity::kBusy;
  }
  state_ = State::kExecuting;
  return Execute();
}

Activity Session::Reserve() {
  const ServerTime now = engine_.Now();
  if (engine_.BeginUpload(*operation_, now) != Progress::kDone) {
    transfer_.OnWait(now);
    return Activity::kWaiting;
  }
  transfer_.Start(bytes_left_, now);
  state_ = State::kReceiving;
  return Activity::kBusy;
}

Activity Session::Receive() {
  if (stream_.input().empty()) return AwaitInput();
  const std::string_view part = TakeData();
  if (state_ == State::kReceiving) {
    if (operation_->upload) operation_->upload->Append(part);
    transfer_.OnProgress(engine_.Now());
  }
  if (bytes_left_ == 0) state_ = state_ == State::kReceiving ? State::kValue : State::kLine;
  return Activity::kBusy;
}

Activity Session::Execute() {
  Operation& operation = *operation_;
  const ServerTime now = engine_.Now();
  const Progress progress = engine_.Advance(operation, now);
  if (progress == Progress::kPartial) return Activity::kBusy;
  if (progress == Progress::kWaiting) {
    transfer_.OnWait(now);
    return Activity::kWaiting;
  }
  if (operation.status.code() == proto::kMoved) {
    OnMoved(now);
  } else if (!WriteOutcome(command_, operation, findings_, stream_)) {
    // An error is the last line of a get's reply, however many keys are left.
    command_.noreply |= IsServerFailure(operation.status);
    Finish();
  } else if (operation.large_value) {
    bytes_left_ = operation.value_size;
    transfer_.Start(bytes_left_, now);
    state_ = State::kSending;
  } else {
    Answer(std::string_view(small_value_).substr(0, operation.value_size));
    Finish();
  }
  return Activity::kBusy;
}

void Session::SendPart() {
  const std::span<char> rest = operation_->large_value->bytes().last(bytes_left_);
  const size_t size = std::min(rest.size(), stream_.room() - kLineEnd.size());
  stream_.Write({rest.data(), size});
  bytes_left_ -= size;
  if (bytes_left_ > 0) return transfer_.OnProgress(engine_.Now());
  stream_.Write(kLineEnd);
  Finish();
}

// Closing with input unread would reset the connection, and could destroy the last replies.
Activity Session::Close() {
  if (state_ == State::kClosing) {
    stream_.Flush();
    if (!stream_.flushed()) return Activity::kIdle;
    stream_.EndOutput();
    linger_until_ = engine_.Now() + kRefusalLinger;
    state_ = State::kLingering;
  }
  stream_.Consume(stream_.input().size());
  return stream_.readable() && stream_.Fill() ? Activity::kBusy : Activity::kIdle;
}

std::string_view Session::TakeData() {
  const std::string_view data = stream_.input().substr(0, bytes_left_);
  stream_.Consume(data.size());
  bytes_left_ -= data.size();
  return data;
}

void Session::Answer(std::string_view line) {
  if (command_.noreply) return;
  stream_.Write(line);
  stream_.Write(kLineEnd);
}

void Session::Finish() {
  was_forwarding_ = false;
  forwarded_value_.reset();
  operation_.reset();
  transfer_.Stop();
  state_ = command_.verb == Verb::kGetKeys ? State::kKeys : State::kLine;
  if (!command_.data_bytes) return;
  bytes_left_ = *command_.data_bytes + kLineEnd.size();
  state_ = State::kSkipping;
}

Activity Session::BeginClosing(Status why) {
  operation_.reset();
  transfer_.Stop();
  why_closing_ = std::move(why);
  state_ = State::kClosing;
  return Activity::kBusy;
}

}  // namespace leasekv::server::memcached
