// What a Session does in a cluster, with a command on another member's key.

#include "server/net/memcached/replies.h"
#include "server/net/memcached/session.h"

namespace leasekv::server::memcached {
namespace {

using proto::Op;
using Activity = FrontEnd::Activity;
using Verb = Command::Verb;

}  // namespace

// This server may have taken the address of another cluster's member.
void Session::AcceptForwarded() {
  if (command_.cluster_id == service_.welcome.cluster_id) {
    forwarded_at_ = command_.version;
    return;
  }
  stream_.Write(StrCat(kMovedLine, kLineEnd));
  BeginClosing(Error(Code::kProtocolError, "a member of another cluster forwarded a command here"));
}

void Session::OnMoved(ServerTime now) {
  Operation& operation = *operation_;
  operation.status = Status();
  if (forwarded_at_) {
    stream_.Write(StrCat(kMovedLine, kLineEnd));
    return Finish();
  }
  const bool is_pinned = operation.upload && !operation.upload->image();
  if (operation.whole_value().size() < operation.value_size ||
      (is_pinned && service_.forwarded_values.used_up())) {
    return RefuseToForward(now);
  }
  // A value that stayed pinned here could be what its owner, forwarding another, is waiting for.
  if (is_pinned) {
    forwarded_value_ = std::make_unique<Image>(
        "", operation.value_size, service_.forwarded_values.Take(operation.value_size));
    CopyTo(forwarded_value_->bytes().data(), operation.whole_value());
    operation.value = forwarded_value_->header().value();
    operation.upload.reset();
    operation.claim.reset();
  }
  const bool one_of_many = command_.verb == Verb::kGetKeys;
  Forwarder::Errand errand{
      .key = operation.key,
      .line = one_of_many ? StrCat(line_to_forward_, " ", operation.key) : line_to_forward_,
      .repeatable = one_of_many || (command_.verb == Verb::kGet && !command_.Has('N')),
      .hidden_reply = one_of_many ? "END" : ""};
  if (command_.verb == Verb::kStore) errand.data = operation.whole_value();
  BeginForwarding(std::move(errand), now);
}

// A plain set that is refused deletes the key, whichever member it came to.
void Session::RefuseToForward(ServerTime now) {
  Operation& operation = *operation_;
  operation.upload.reset();
  operation.claim.reset();
  operation.status =
      Status(operation.value_size > proto::kMaxValueBytes ? Code::kInvalidArgument : Code::kNoRoom);
  if (operation.op != Op::kSet) {
    WriteOutcome(command_, operation, findings_, stream_);
    return Finish();
  }
  const std::string line = command_.Has('b') ? StrCat("md ", command_.sent_key, " b q")
                                             : StrCat("md ", operation.key, " q");
  BeginForwarding({.key = operation.key, .line = line, .hidden_reply = "NF"}, now);
}

void Session::BeginForwarding(Forwarder::Errand errand, ServerTime now) {
  forwarder_->Begin(std::move(errand), std::exchange(was_forwarding_, true), now);
  state_ = State::kForwarding;
}

Activity Session::Forward() {
  switch (forwarder_->Advance(stream_, engine_.Now())) {
    case Forwarder::Step::kBusy:
      break;
    case Forwarder::Step::kWaiting:
      return Activity::kWaiting;
    case Forwarder::Step::kTryHere:
      state_ = State::kExecuting;
      break;
    case Forwarder::Step::kBroken:
      return BeginClosing(
          Error(Code::kUnavailable, "another member stopped in the middle of a reply"));
    case Forwarder::Step::kFailed:
      if (!forwarder_->failure().ok())
        Answer(StrCat("SERVER_ERROR ", forwarder_->failure().message()));
      command_.noreply = true;
      Finish();
      break;
    case Forwarder::Step::kDone:
      if (command_.verb == Verb::kFlush) Answer("OK");
      if (operation_ && !operation_->status.ok())
        WriteOutcome(command_, *operation_, findings_, stream_);
      Finish();
  }
  return Activity::kBusy;
}

}  // namespace leasekv::server::memcached
