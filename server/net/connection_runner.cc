#include "server/net/connection_runner.h"

namespace leasekv::server {
namespace {

using proto::Op;
using Activity = ConnectionRunner::Activity;

// After this many messages, or this much of a large value, other clients get their turn.
constexpr int kStepsPerTurn = 64;
constexpr size_t kBytesPerTurn = 60 * kKiB;
// Enough to start all the ordered requests that may be under way, so that they go out together.
constexpr int kOrderedStepsPerTurn = 3 * kStepsPerTurn;
// Closing with requests unread resets the connection, which could destroy the goodbye on its way.
constexpr Duration kLingerAfterGoodbye = 50ms;

Status CheckPermission(const proto::Command& command, Role role) {
  const bool changes_list =
      command.op == Op::kList && command.flags >= static_cast<uint32_t>(proto::ListAction::kClose);
  if (role == Role::kAdmin || !(command.Is(proto::kAdmin) || changes_list)) return {};
  return Error(
      Code::kPermissionDenied,
      "this needs the admin token; connect with the one in the server's --admin_token_file");
}

}  // namespace

ConnectionRunner::ConnectionRunner(Service& service, std::unique_ptr<Codec> codec,
                                   std::function<void()> wake, Forwarder* forwarder)
    : service_(service),
      engine_(service.engine),
      codec_(std::move(codec)),
      forwarder_(forwarder),
      origin_{.mailbox = std::make_shared<Mailbox>(std::move(wake))} {
  codec_->Attach(origin_);
}

ConnectionRunner::~ConnectionRunner() {
  StopWaking();
  forwarded_.reset();  // It refers to the codec's input.
  codec_.reset();  // A card may be writing to the memory of an upload, which is freed after this.
}

void ConnectionRunner::StopWaking() { origin_.mailbox->Close(); }

Activity ConnectionRunner::Serve() {
  Activity activity = Activity::kIdle;
  has_had_its_turn_ = is_drained_ = parked_are_waiting_ = false;
  bytes_this_turn_ = 0;
  reading_.reset();
  // A read that the disk has answered holds memory, which the one before it may be waiting for.
  if (ordered_.has_reads()) {
    for (OrderedRequests::Entry& entry : ordered_.entries()) Advance(entry);
  }
  for (int steps = 0; steps < (ordered_.empty() ? kStepsPerTurn : kOrderedStepsPerTurn) &&
                      !has_had_its_turn_ && codec_->HasRoom();
       ++steps) {
    const Activity step = Step();
    const bool waits = step == Activity::kIdle && (!parked_.empty() || ordered_.awaits_engine());
    if (activity != Activity::kBusy) activity = waits ? Activity::kWaiting : step;
    is_drained_ = step == Activity::kIdle && !waits;
    if (step != Activity::kBusy) break;
  }
  if (codec_->is_closing()) {
    Finish();
    parked_ = {};
    ordered_.Clear();
  }
  // A client that can get no goodbye is served until it pauses. A handover ends by itself.
  if (is_closing_ && is_drained_ && !codec_->has_goodbye() && ordered_.empty() && !has_transfer())
    close_at_ = ServerTime();
  codec_->Flush();
  return activity;
}

void ConnectionRunner::Tick() {
  codec_->Tick();
  if (current_ && current_->upload() != nullptr)
    current_->upload()->WipeIfSlow(codec_->bytes_arriving());
}

Status ConnectionRunner::StatusAt(ServerTime now) const {
  LEASEKV_RETURN_IF_ERROR(codec_->StatusAt(now));
  if (close_at_ && now >= *close_at_) return Error(Code::kUnavailable, "the server stops");
  if (download_) LEASEKV_RETURN_IF_ERROR(download_->watch.StatusAt(now));
  return transfer_.StatusAt(now);
}

Activity ConnectionRunner::Step() {
  if (codec_->is_closing()) return Decode();
  // Nothing may come between the parts of a value.
  if (download_) {
    SendPart();
    return Activity::kBusy;
  }
  if (RefusesRequests() && TrySayGoodbye()) return Activity::kWaiting;
  if (SendRecalls() || FinishParked() || FinishOrdered()) return Activity::kBusy;
  switch (state_) {
    case State::kAwaitingTurn:
      return ordered_.empty() ? Begin() : Activity::kIdle;
    case State::kReserving:
      return Reserve();
    case State::kReceiving:
      return Receive();
    case State::kExecuting:
      return Execute();
    case State::kForwarding:
      return Forward();
    case State::kDecoding:
      break;
  }
  return RefusesRequests() ? Activity::kWaiting : Decode();
}

// A request that may have begun to take effect is answered first. The others never run.
bool ConnectionRunner::TrySayGoodbye() {
  if (close_at_) return true;
  const bool has_begun = current_ && current_->has_begun();
  if (has_begun || parked_.has_queued_write()) return false;
  codec_->SayGoodbye();
  close_at_ = engine_.Now() + kLingerAfterGoodbye;
  return true;
}

bool ConnectionRunner::SendRecalls() {
  if (!origin_.mailbox->has_recalls()) return false;
  const std::vector<proto::RecordId> recalls = origin_.mailbox->TakeRecalls(proto::kMaxRecordIds);
  Outcome outcome{.small_value = std::string(BytesOfAll(std::span(recalls)))};
  Answer(/*id=*/0, {.op = Op::kRecall}, outcome, engine_.Now());
  return true;
}

bool ConnectionRunner::FinishParked() {
  if (parked_.empty() || parked_are_waiting_) return false;
  const ServerTime now = engine_.Now();
  parked_are_waiting_ = !parked_.FinishOne([&](uint16_t id, Execution& execution) {
    if (engine_.Advance(execution, now) != Progress::kDone) return false;
    Answer(id, execution.command(), execution.outcome, now);
    return true;
  });
  return !parked_are_waiting_;
}

bool ConnectionRunner::FinishOrdered() {
  if (ordered_.empty() || !Advance(ordered_.entries().front())) return false;
  Execution& first = ordered_.entries().front().execution;
  if (first.outcome.status.code() == proto::kOverSizeLimit) {
    ordered_.RestartFirst();
  } else {
    Answer(/*id=*/0, first.command(), first.outcome, engine_.Now());
    ordered_.RemoveFirst();
  }
  return true;
}

// Returns whether it has its outcome.
bool ConnectionRunner::Advance(OrderedRequests::Entry& entry) {
  Execution& execution = entry.execution;
  entry.has_run = entry.has_run || engine_.Advance(execution, engine_.Now()) == Progress::kDone;
  if (!entry.has_run || !GoesElsewhere(execution)) return entry.has_run;
  if (!entry.forwarded) entry.forwarded = forwarder_->Start(execution);
  if (entry.forwarded->done()) execution.outcome.status = entry.forwarded->result();
  return entry.forwarded->done();
}

// Most requests begin and end within this call, so its steps are compiled as one.
[[gnu::flatten]] Activity ConnectionRunner::Decode() {
  Codec::Request& request = request_;
  request.value_size = 0;
  request.refusal = {};
  const Codec::Input input = codec_->Decode(request);
  if (input != Codec::Input::kRequest || !request.arrived_earlier) reading_.reset();
  if (input == Codec::Input::kNone) return Activity::kIdle;
  if (input != Codec::Input::kRequest)
    return input == Codec::Input::kHandled ? Activity::kBusy : Activity::kWaiting;
  proto::Command& command = request.command;
  if (ordered_.empty() || proto::IsNotification(command.op)) return Begin();
  if (!request.refusal.ok() || command.value.size() < request.value_size ||
      command.Has(proto::kValueOmitted) || !ordered_.Admits(command)) {
    state_ = State::kAwaitingTurn;
    return Activity::kBusy;
  }
  if (ordered_.has_reads()) {
    limited_ = *command.modifiers;
    limited_.size_limit = proto::kMaxReplyBody;
    command.modifiers = &limited_;
  }
  return Begin();
}

Activity ConnectionRunner::Begin() {
  Codec::Request& request = request_;
  const proto::Command& command = request.command;
  state_ = State::kDecoding;
  if (request.refusal.ok()) request.refusal = CheckPermission(command, codec_->role());
  if (request.refusal.ok() && command.Is(proto::kControl)) return RunControl(request);
  Outcome& outcome = current_.emplace(command, origin_, request.value_size).outcome;
  outcome.status = std::move(request.refusal);
  outcome.small_value.swap(spare_buffer_);
  state_ = command.value.size() < request.value_size ? State::kReserving : State::kExecuting;
  if (command.op == Op::kFlush && outcome.status.ok()) outcome.status = BeginFlush();
  if (command.Has(proto::kEveryMember) && forwarder_ != nullptr && outcome.status.ok())
    state_ = State::kForwarding;
  if (state_ == State::kForwarding) return Activity::kBusy;
  return state_ == State::kReserving ? Reserve() : Execute();
}

Activity ConnectionRunner::RunControl(Codec::Request& request) {
  Outcome outcome;
  outcome.status = control_.Run(request.command, outcome);
  if (outcome.status.code() == Code::kProtocolError) {
    codec_->Close(std::move(outcome.status));
  } else if (control_.is_waiting()) {
    request.command.value = {};
    state_ = State::kAwaitingTurn;
    return Activity::kWaiting;
  } else if (!proto::IsNotification(request.command.op)) {
    Answer(request.id, request.command, outcome, engine_.Now());
  }
  return Activity::kBusy;
}

// A flush of every key replaces a delayed one. One that is delayed itself is then answered at once.
Status ConnectionRunner::BeginFlush() {
  const Duration delay = current_->command().ttl;
  if (delay > 0ns && (engine_.ownership() != nullptr || engine_.durable())) {
    return Error(Code::kInvalidArgument,
                 engine_.durable() ? "a restart would forget" : "a record that moves would escape",
                 " a delayed flush_all");
  }
  if (delay > 0ns) LEASEKV_RETURN_IF_ERROR(proto::CheckTtl(delay));
  if (current_->command().databases() == proto::Databases::All())
    service_.delayed_flush.BeginAt(delay > 0ns ? engine_.Now() + delay : proto::kNever);
  if (forwarder_ != nullptr) state_ = State::kForwarding;
  return {};
}

Activity ConnectionRunner::Reserve() {
  Execution& execution = *current_;
  const ServerTime now = engine_.Now();
  if (execution.outcome.status.ok()) {
    const Progress progress =
        parked_.MustPrecede(execution) ? Progress::kWaiting : engine_.BeginUpload(execution, now);
    has_had_its_turn_ = progress == Progress::kPartial;
    if (progress == Progress::kPartial) return Activity::kBusy;
    const bool waits = progress == Progress::kWaiting;
    const bool goes_elsewhere = !waits && forwarder_ != nullptr && execution.is_elsewhere();
    if (waits || (goes_elsewhere && service_.forwarded_uploads.used_up())) {
      transfer_.OnWait(now);
      return Activity::kWaiting;
    }
    if (goes_elsewhere)
      execution.MoveToHeap(service_.forwarded_uploads.Take(execution.value_size()));
  }
  const std::string_view first_part = execution.command().value;
  if (Upload* upload = execution.upload()) upload->Append(first_part);
  execution.Detach();  // The next part takes the place of the request.
  bytes_left_ = execution.value_size() - first_part.size();
  transfer_.Start(bytes_left_, now);
  state_ = State::kReceiving;
  return Activity::kBusy;
}

Activity ConnectionRunner::Receive() {
  Upload* const upload = current_->upload();
  std::optional<Codec::Part> part =
      codec_->DecodePart(upload != nullptr ? upload->unfilled() : std::span<char>(), bytes_left_);
  if (!part) return Activity::kIdle;
  reading_.reset();
  if (upload != nullptr) upload->Append(part->bytes);
  bytes_left_ -= part->bytes.size();
  CountTransfer(part->bytes.size());
  if (!part->is_last) {
    transfer_.OnProgress(engine_.Now());
    return Activity::kBusy;
  }
  if (upload != nullptr) upload->SetTable(part->table);
  if (!part->withdrawal.ok()) current_->outcome.status = std::move(part->withdrawal);
  transfer_.Stop();
  state_ = State::kExecuting;
  return Activity::kBusy;
}

Activity ConnectionRunner::Execute() {
  Execution& execution = *current_;
  const proto::Command& command = execution.command();
  if (!reading_) reading_ = engine_.Now();
  const ServerTime now = *reading_;
  Progress progress = Progress::kDone;
  if (execution.outcome.status.ok() && !(command.op == Op::kFlush && command.ttl > 0ns))
    progress =
        parked_.MustPrecede(execution) ? Progress::kWaiting : engine_.Advance(execution, now);
  has_had_its_turn_ = progress == Progress::kPartial || command.op == Op::kListKeys;
  if (progress == Progress::kPartial) return Activity::kBusy;
  if (!codec_->reorders_replies() && TryDefer(progress)) return Activity::kBusy;
  if (progress == Progress::kDone) {
    if (GoesElsewhere(execution)) {
      state_ = State::kForwarding;
      return Forward();
    }
    Answer(request_.id, command, execution.outcome, now);
  } else if (!codec_->reorders_replies() || !parked_.TryPark(request_.id, execution)) {
    transfer_.OnWait(now);
    return Activity::kWaiting;
  }
  Finish();
  return Activity::kBusy;
}

// Moves the current request to the ordered ones, if later requests may go on meanwhile.
bool ConnectionRunner::TryDefer(Progress progress) {
  Execution& execution = *current_;
  const bool has_run = progress == Progress::kDone;
  const bool goes_elsewhere = has_run && GoesElsewhere(execution);
  if (ordered_.empty() && has_run && !goes_elsewhere) return false;
  const proto::Command& command = execution.command();
  if (OrderedRequests::IsPlainRead(command)) {
    // Other waits are for memory, which the reads after it would only take.
    if (ordered_.empty() && !goes_elsewhere && !execution.waits_for_recall_or_disk()) return false;
  } else {
    // A write must have taken its place in this server's order, and have a short reply.
    const bool awaits_sync =
        execution.is_queued() && command.Is(proto::kOnKey) && !command.returns_value();
    if (goes_elsewhere || !(has_run || awaits_sync)) return false;
  }
  codec_->Defer();
  OrderedRequests::Entry& entry = ordered_.Add(execution, has_run);
  if (goes_elsewhere) Advance(entry);
  Finish();
  return true;
}

Activity ConnectionRunner::Forward() {
  if (!ordered_.empty()) return Activity::kIdle;
  Execution& execution = *current_;
  if (!forwarded_) {
    // A value that stayed pinned here could be what its owner, forwarding another, is waiting for.
    if (execution.upload() != nullptr && !execution.upload()->image())
      execution.MoveToHeap(service_.forwarded_uploads.Take(execution.value_size()));
    forwarded_ = forwarder_->Start(execution);
  }
  if (!forwarded_->done()) return Activity::kIdle;
  execution.outcome.status = forwarded_->result();
  Answer(request_.id, execution.command(), execution.outcome, engine_.Now());
  Finish();
  return Activity::kBusy;
}

void ConnectionRunner::Answer(uint16_t id, const proto::Command& command, Outcome& outcome,
                              ServerTime now) {
  const size_t bytes_left = codec_->Encode({id, command, outcome, origin_, now});
  if (bytes_left == 0) return;
  // A copy of the watch knows how long the request has waited.
  download_ = {id, std::exchange(outcome, {}), bytes_left, transfer_};
  download_->watch.Start(bytes_left, now);
}

void ConnectionRunner::SendPart() {
  auto& [id, outcome, bytes_left, watch] = *download_;
  const std::string_view rest = outcome.value().substr(outcome.value().size() - bytes_left);
  bytes_left = codec_->EncodePart(id, rest);
  CountTransfer(rest.size() - bytes_left);
  bytes_left > 0 ? watch.OnProgress(engine_.Now()) : download_.reset();
}

void ConnectionRunner::CountTransfer(size_t bytes) {
  bytes_this_turn_ += bytes;
  has_had_its_turn_ = bytes_this_turn_ >= kBytesPerTurn;
}

void ConnectionRunner::Finish() {
  forwarded_.reset();
  if (current_) spare_buffer_.swap(current_->outcome.small_value);
  spare_buffer_.clear();
  current_.reset();
  state_ = State::kDecoding;
  transfer_.Stop();
}

}  // namespace leasekv::server
