#include "server/net/session.h"

#include "common/transport/tcp_channel.h"

namespace leasekv::server {
namespace {

using proto::Op;

// After this many messages other clients get their turn.
constexpr int kStepsPerTurn = 64;

template <typename... Parts>
Status Malformed(const Parts&... parts) {
  return Error(Code::kProtocolError, "malformed message: ", parts...,
               "; use a leasekv client library, or see docs/protocol.md");
}

}  // namespace

Session::Session(Service& service, std::unique_ptr<Channel> channel, std::optional<Role> role,
                 std::function<void()> wake)
    : service_(service),
      engine_(service.engine),
      channel_(std::move(channel)),
      leases_(service, *channel_, std::move(wake)),
      state_(role ? State::kReady : State::kGreeting),
      role_(role.value_or(Role::kUser)),
      give_up_at_(role ? proto::kNever : engine_.Now() + Access::kHandshakeTime) {}

Session::Activity Session::Serve() {
  Activity activity = Activity::kIdle;
  for (int steps = 0; steps < kStepsPerTurn && channel_->HasRoom(); ++steps) {
    // Nothing may come between the parts of a value.
    if (download_) {
      SendPart();
      activity = Activity::kBusy;
      continue;
    }
    const bool may_interject = state_ != State::kRefused;
    if (may_interject && (leases_.SendRecalls() || FinishParked())) {
      activity = Activity::kBusy;
      continue;
    }
    const Activity step = Step();
    if (step != Activity::kIdle && activity != Activity::kBusy) activity = step;
    if (activity == Activity::kIdle && may_interject && !parked_.empty())
      activity = Activity::kWaiting;
    if (step != Activity::kBusy || state_ == State::kExecuting) break;
    if (request_.op == Op::kListKeys) break;  // A page is a turn's worth of work.
  }
  channel_->Flush();
  return activity;
}

void Session::Tick() {
  if (operation_ && operation_->upload) operation_->upload->WipeIfSlow();
}

Status Session::Verdict(ServerTime now) const {
  if (state_ == State::kRefused) {
    const bool peer_left = channel_->status().code() == Code::kUnavailable;
    return peer_left || now >= give_up_at_ ? refusal_ : Status();
  }
  LEASEKV_RETURN_IF_ERROR(channel_->status());
  if (state_ == State::kGreeting && now >= give_up_at_) {
    return Error(Code::kDeadlineExceeded, "the client sent no hello");
  }
  if (download_) LEASEKV_RETURN_IF_ERROR(download_->watch.Verdict(now));
  return transfer_.Verdict(now);
}

Session::Activity Session::Step() {
  switch (state_) {
    case State::kGreeting:
    case State::kReady:
    case State::kReceiving:
      if (!TakeMessage()) return Activity::kIdle;
      return state_ == State::kExecuting ? Execute() : Activity::kBusy;
    case State::kReserving:
      return Reserve();
    case State::kExecuting:
      return Execute();
    case State::kRefused:
      break;
  }
  return Activity::kIdle;
}

bool Session::FinishParked() {
  if (parked_.empty()) return false;
  const ServerTime now = engine_.Now();
  return parked_.FinishOne([&](ParkedRequests::Parked& parked) {
    if (engine_.Advance(parked.operation, now) != Progress::kDone) return false;
    SendOutcome(parked.request, parked.operation, now);
    return true;
  });
}

bool Session::TakeMessage() {
  if (state_ == State::kReceiving) {
    if (ReceivePart()) return true;
  } else if (const std::optional<std::string_view> message = channel_->Receive()) {
    state_ == State::kGreeting ? Greet(*message) : Begin(*message);
    return true;
  }
  if (channel_->status().code() == Code::kProtocolError) Refuse(channel_->status());
  return false;
}

void Session::Greet(std::string_view message) {
  const Result<proto::Hello> hello = proto::TakeHello(message);
  if (!hello.ok()) return Refuse(hello.status());
  const Result<Role> role = service_.access.Admit(ProvenIdentity(*channel_));
  if (!role.ok()) return Refuse(role.status());
  role_ = *role;
  const Result<proto::Ticket> ticket = service_.access.tickets().Issue(role_, engine_.Now());
  if (!ticket.ok()) return Refuse(ticket.status());
  proto::Welcome welcome = service_.welcome;
  welcome.ticket = *ticket;
  channel_->Send(BytesOf(proto::Hello{}), StrCat(BytesOf(welcome), service_.why_no_rdma));
  Finish();
}

void Session::Begin(std::string_view message) {
  const std::optional<proto::Request> request = Take<proto::Request>(message);
  if (!request) return Refuse(Malformed("it is shorter than a request header"));
  request_ = *request;
  if (LeaseDesk::Handles(request_.op)) {
    if (!leases_.Handle(request_, message)) Refuse(Malformed("a list of leases is cut short"));
    return;
  }
  if (request_.op == Op::kPrefetch) return Prefetch(message);
  if (request_.op == Op::kStats) return SendText(proto::EncodeStats(service_.Stats()));
  const bool changes_list = request_.op == Op::kList &&
                            request_.flags >= static_cast<uint32_t>(proto::ListAction::kClose);
  if ((proto::NeedsAdmin(request_.op) || changes_list) && role_ != Role::kAdmin) {
    return SendText(Error(
        Code::kPermissionDenied,
        "this needs the admin token; connect with the one in the server's --admin_token_file"));
  }
  if (request_.op == Op::kList) return AnswerAboutList(message);
  if (request_.op == Op::kOffer) return AnswerOffer();
  if (request_.op == Op::kAdopt) {
    if (adoption_ && message.empty()) {
      const uint64_t lost = adoption_->lost();
      return SendText(std::string(BytesOf(lost)));
    }
    if (!adoption_ || !adoption_->Take(message))
      Refuse(Malformed("it is not the next part of a handover"));
    return;
  }
  if (request_.op == Op::kLeases) {
    const Result<proto::Stats> leases = engine_.LeasesOf(message, engine_.Now());
    return leases.ok() ? SendText(proto::EncodeStats(*leases)) : SendText(leases.status());
  }
  if (!proto::HasKey(request_.op) && !proto::NeedsAdmin(request_.op) && request_.op != Op::kPing) {
    return Refuse(Malformed("operation ", static_cast<int>(request_.op), " is not expected"));
  }
  BeginOperation(message);
}

void Session::BeginOperation(std::string_view body) {
  const uint64_t limit = proto::CarriesValue(request_.op) ? proto::kMaxValueBytes
                         : request_.op == Op::kListKeys   ? proto::kMaxKeyBytes
                                                          : 0;
  const uint64_t value_bytes = request_.value_size <= limit ? request_.value_size : 0;
  if (body.size() != std::min(request_.key_size + value_bytes, proto::kMaxRequestBody) ||
      request_.key_size > body.size() ||
      (!proto::HasKey(request_.op) && request_.key_size > proto::kMaxKeyBytes)) {
    return Refuse(Malformed("its length does not match its key and value sizes"));
  }
  Operation& operation = operation_.emplace();
  operation.op = request_.op;
  operation.key = body.substr(0, request_.key_size);
  operation.value = body.substr(request_.key_size);
  operation.value_size = request_.value_size;
  operation.flags = request_.flags;
  operation.ttl = Duration(request_.ttl_ns);
  operation.lease_for = proto::LeaseForUnits(request_.lease_for);
  operation.version = request_.version;
  operation.list_id = list_id_;
  operation.renews = request_.op != Op::kExists;
  operation.small_value = &small_value_;
  operation.mailbox = &leases_.mailbox();
  state_ = operation.value.size() == value_bytes ? State::kExecuting : State::kReserving;
}

void Session::Prefetch(std::string_view body) {
  std::array<uint64_t, proto::kMaxPrefetchKeys> hashes;
  if (body.size() % sizeof(uint64_t) != 0 || body.size() > sizeof(hashes)) {
    return Refuse(Malformed("it is not a list of up to ", hashes.size(), " key hashes"));
  }
  CopyTo(reinterpret_cast<char*>(hashes.data()), body);
  engine_.Prefetch(
      std::span(hashes).first(body.size() / sizeof(uint64_t)),
      (request_.flags & proto::kPrefetchForWrites) != 0 ? Intent::kWrite : Intent::kRead);
}

void Session::AnswerOffer() {
  const auto move = static_cast<int64_t>(request_.version);
  const Status welcome = engine_.CheckOffer(request_.flags, move, engine_.Now());
  if (!welcome.ok()) return SendText(welcome);
  adoption_.emplace(engine_, move);
  SendText(std::string());
}

void Session::AnswerAboutList(std::string_view name) {
  using proto::ListAction;
  if (request_.flags > static_cast<uint32_t>(ListAction::kOpen) ||
      name.size() > proto::kMaxKeyBytes)
    return Refuse(Malformed("it is no request about a list"));
  const auto action = static_cast<ListAction>(request_.flags);
  if (action == ListAction::kDeclare) {
    list_id_ = request_.version;
    return;
  }
  const Status done =
      engine_.ownership() == nullptr
          ? engine_.list().Apply(action, request_.version, name, Duration(request_.ttl_ns))
          : Error(Code::kInvalidArgument,
                  "the server is a member of a cluster; connect to that, as etcd://HOST:PORT/NAME");
  if (!done.ok()) return SendText(done);
  const ListMembership::Standing standing = engine_.list().standing();
  proto::Reply reply = BeginReply(request_, engine_.Now());
  reply.value_size = standing.list.size();
  reply.flags =
      static_cast<uint32_t>(standing.state) | (engine_.durable() ? proto::kListServerIsDurable : 0);
  reply.version = standing.id;
  channel_->Send(BytesOf(reply), standing.list);
}

// Without trust, a client of another list reads nothing in the memory, and has to ask.
proto::Reply Session::BeginReply(const proto::Request& request, ServerTime now) {
  proto::Reply reply = ReplyTo(request, engine_, now);
  if (!engine_.list().MayRead(list_id_)) reply.trust_ms = 0;
  return reply;
}

void Session::SendText(const Result<std::string>& text) {
  proto::Reply reply = BeginReply(request_, engine_.Now());
  reply.code = text.status().code();
  reply.value_size = text.ok() ? text->size() : 0;
  channel_->Send(BytesOf(reply), text.ok() ? *text : text.status().message());
}

Session::Activity Session::Reserve() {
  Operation& operation = *operation_;
  const ServerTime now = engine_.Now();
  if (parked_.MustPrecede(operation) || engine_.BeginUpload(operation, now) != Progress::kDone) {
    transfer_.OnWait(now);
    return Activity::kWaiting;
  }
  // The message that holds the key is about to be replaced by the next.
  operation.key = upload_key_ = operation.key;
  const std::string_view first_part = std::exchange(operation.value, {});
  if (operation.upload) operation.upload->Append(first_part);
  state_ = State::kReceiving;
  bytes_left_ = operation.value_size - first_part.size();
  transfer_.Start(bytes_left_, now);
  return Activity::kBusy;
}

bool Session::ReceivePart() {
  Upload* upload = operation_->upload.get();
  proto::Request part;
  const std::optional<size_t> size =
      channel_->ReceiveInto({reinterpret_cast<char*>(&part), sizeof(part)},
                            upload != nullptr ? upload->unfilled() : std::span<char>());
  if (!size) return false;
  if (*size <= sizeof(part) || part.op != Op::kMore || *size - sizeof(part) > bytes_left_) {
    Refuse(Malformed("it is not the next part of the value being sent"));
    return true;
  }
  if (upload != nullptr) upload->NoteFilled(*size - sizeof(part));
  bytes_left_ -= *size - sizeof(part);
  if (bytes_left_ > 0) {
    transfer_.OnProgress(engine_.Now());
  } else {
    state_ = State::kExecuting;
    transfer_.Stop();
  }
  return true;
}

Session::Activity Session::Execute() {
  Operation& operation = *operation_;
  const ServerTime now = engine_.Now();
  const Progress progress = !operation.owns_job && parked_.MustPrecede(operation)
                                ? Progress::kWaiting
                                : engine_.Advance(operation, now);
  if (progress == Progress::kPartial) return Activity::kBusy;
  if (progress == Progress::kDone) {
    SendOutcome(request_, operation, now);
  } else if (!parked_.TryPark(request_, operation)) {
    transfer_.OnWait(now);
    return Activity::kWaiting;
  }
  Finish();
  return Activity::kBusy;
}

void Session::SendOutcome(const proto::Request& request, Operation& operation, ServerTime now) {
  const Op op = operation.op;
  proto::Reply reply = BeginReply(request, now);
  reply.code = operation.status.code();
  reply.entry = operation.entry;
  reply.version = operation.version;
  std::string_view body = operation.status.message();
  if (operation.status.ok() && (proto::Fetches(op) || proto::Counts(op) || op == Op::kListKeys)) {
    body = *operation.small_value;
    reply.value_size = operation.large_value ? operation.value_size : body.size();
    reply.flags = operation.flags;
    if (operation.large_value) {
      body = {operation.large_value->bytes().data(), proto::kMaxReplyBody};
      // A copy of the watch knows how long the request has waited.
      download_ = {request.id, std::move(operation.large_value), reply.value_size - body.size(),
                   transfer_};
      download_->watch.Start(download_->bytes_left, now);
    }
  }
  channel_->Send(BytesOf(reply), body.substr(0, proto::kMaxReplyBody));
}

void Session::SendPart() {
  const std::span<char> rest = download_->value->bytes().last(download_->bytes_left);
  const size_t size = std::min(rest.size(), proto::kMaxReplyBody);
  channel_->Send(BytesOf(proto::Reply{.op = Op::kMore, .id = download_->id}), {rest.data(), size});
  download_->bytes_left -= size;
  download_->bytes_left > 0 ? download_->watch.OnProgress(engine_.Now()) : download_.reset();
}

void Session::Finish() {
  operation_.reset();
  state_ = State::kReady;
  transfer_.Stop();
}

void Session::Refuse(Status why) {
  const ServerTime now = engine_.Now();
  if (state_ == State::kGreeting) {
    channel_->Send(BytesOf(proto::Hello{.code = why.code()}), why.message());
  } else {
    channel_->Send(BytesOf(proto::Reply{.op = Op::kError, .code = why.code(), .id = request_.id}),
                   why.message());
  }
  operation_.reset();
  state_ = State::kRefused;
  refusal_ = std::move(why);
  give_up_at_ = now + kRefusalLinger;
}

}  // namespace leasekv::server
