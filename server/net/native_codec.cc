#include "server/net/native_codec.h"

#include "common/transport/tcp_channel.h"

namespace leasekv::server {

using proto::Malformed;
using proto::Op;

NativeCodec::NativeCodec(Service& service, std::unique_ptr<Channel> channel,
                         std::optional<Role> role)
    : service_(service),
      channel_(std::move(channel)),
      greeted_(role.has_value()),
      give_up_at_(service.engine.Now() + Access::kHandshakeTime) {
  role_ = role.value_or(Role::kUser);
}

Codec::Input NativeCodec::Decode(Request& request) {
  if (is_closing()) return Input::kNone;
  request.arrived_earlier = channel_->HasEarlierInput();
  const std::optional<std::string_view> message = channel_->Receive();
  if (!message) {
    CloseIfBroken();
    return Input::kNone;
  }
  const bool is_request = greeted_;
  if (Status bad = is_request ? Parse(*message, request) : Greet(*message); !bad.ok()) {
    Close(std::move(bad));
    return Input::kHandled;
  }
  const bool is_ignored = proto::IsNotification(request.command.op) && !request.refusal.ok();
  return is_request && !is_ignored ? Input::kRequest : Input::kHandled;
}

void NativeCodec::CloseIfBroken() {
  if (channel_->status().code() == Code::kProtocolError) Close(channel_->status());
}

Status NativeCodec::Greet(std::string_view message) {
  LEASEKV_RETURN_IF_ERROR(proto::TakeHello(message).status());
  LEASEKV_ASSIGN_OR_RETURN(role_, service_.access.Admit(ProvenIdentity(*channel_)));
  proto::Welcome welcome = service_.welcome;
  LEASEKV_ASSIGN_OR_RETURN(welcome.ticket,
                           service_.access.tickets().Issue(role_, service_.engine.Now()));
  channel_->Send(BytesOf(proto::Hello{}),
                 StrCat(BytesOf(welcome), service_.welcome_fields, service_.why_no_rdma));
  greeted_ = true;
  return {};
}

// A request that this release lacks something of is still well framed, so it is only refused.
Status NativeCodec::Parse(std::string_view message, Request& request) {
  const size_t message_size = message.size();
  const std::optional<proto::Request> head = Take<proto::Request>(message);
  if (!head) return Malformed("it is shorter than a request header");
  const uint32_t traits = proto::TraitsOf(head->op);
  const size_t before_value = size_t{head->fields_size} + head->key_size;
  const uint64_t whole = sizeof(*head) + before_value + head->value_size;
  const bool may_have_parts =
      (traits & proto::kStores) != 0 || (traits == 0 && !proto::IsNotification(head->op));
  if (before_value > message.size() ||
      message_size != (may_have_parts ? std::min(whole, kMaxMessageBytes) : whole))
    return Malformed("its length does not match its key and value sizes");
  if (head->op == Op::kMore || head->op == Op::kPull || head->op == Op::kEndPull)
    return Malformed("it is a part of no value");

  request.command = {.op = head->op,
                     .flags = head->flags,
                     .key = message.substr(head->fields_size, head->key_size),
                     .value = message.substr(before_value),
                     .ttl = Duration(head->ttl_ns),
                     .lease_for = proto::LeaseForUnits(head->lease_for),
                     .version = head->version};
  request.value_size = value_size_ = head->value_size;
  request.id = head->id;
  if (traits == 0) {
    request.refusal = proto::Unsupported(StrCat("operation ", static_cast<int>(head->op)));
  } else if (head->fields_size > 0) {
    request.refusal = proto::DecodeFields(message.substr(0, head->fields_size), modifiers_);
    request.command.modifiers = &modifiers_;
  }
  return request.refusal.code() == Code::kProtocolError ? request.refusal : Status();
}

std::optional<Codec::Part> NativeCodec::DecodePart(std::span<char> place, uint64_t left) {
  if (pulled_) return TakePulled(place);
  // A client that changes a part meanwhile spoils only its own value.
  std::optional<std::string_view> message = channel_->ReceiveInPlace();
  if (!message) {
    CloseIfBroken();
    return std::nullopt;
  }
  const Op op = Take<proto::Request>(*message).value_or(proto::Request{}).op;
  const std::optional<uint64_t> unpulled = std::exchange(unpulled_, std::nullopt);
  if (op == Op::kCancel && message->empty())
    return Part{.is_last = true,
                .withdrawal = Error(Code::kDeadlineExceeded, "the call was cancelled")};
  if (op == Op::kPull) return BeginPull(*message, place, unpulled.value_or(left));
  if (op == Op::kEndPull && unpulled == 0U &&
      message->size() == proto::Pieces(value_size_).table_bytes())
    return Part{.is_last = true, .table = *message};
  if (op != Op::kMore || unpulled || message->empty() || message->size() > left) {
    Close(Malformed("it is not the next part of the value being sent"));
    return Part{};
  }
  return Part{.bytes = *message, .is_last = message->size() == left};
}

Codec::Part NativeCodec::BeginPull(std::string_view body, std::span<char> place, uint64_t left) {
  const RemoteRegion from = Take<RemoteRegion>(body).value_or(RemoteRegion{});
  const bool is_valid = body.empty() && from.size > 0 && from.size <= left;
  unpulled_ = left - from.size;
  if (is_valid && place.empty()) {  // The value is not needed.
    ReportPulled();
  } else if (is_valid && channel_->StartPull(from, place.first(from.size))) {
    pulled_ = 0;
  } else {
    Close(Malformed("it is not a pull of the rest of the value, or this connection has none"));
  }
  return {};
}

// This must not Close, which would free the place while the card writes to it. If the channel has
// failed, StatusAt ends the connection.
std::optional<Codec::Part> NativeCodec::TakePulled(std::span<char> place) {
  channel_->PollReads();
  const size_t size = channel_->read_progress().arrived - *pulled_;
  if (size == 0) return std::nullopt;
  *pulled_ += size;
  if (place.size() - size == unpulled_) ReportPulled();
  return Part{.bytes = {place.data(), size}};
}

void NativeCodec::ReportPulled() {
  channel_->Send(BytesOf(proto::Reply{.op = Op::kPull}), {});
  pulled_.reset();
}

size_t NativeCodec::Encode(const Reply& reply) {
  const auto& [id, command, outcome, origin, now] = reply;
  Engine& engine = service_.engine;
  const bool ok = outcome.status.ok();
  // Without trust, a client of another list reads nothing in the memory, and has to ask. A local
  // cache's own connection names no list, and reads nothing.
  const bool is_trusted = command.op == Op::kLease || engine.list().MayRead(origin.list_id);
  const std::string_view body = ok ? outcome.value() : outcome.status.message();
  proto::Reply head{
      .op = command.op,
      .code = outcome.status.code(),
      .trust_ms = static_cast<uint16_t>(is_trusted ? engine.GrantTrust(now) / 1ms : 0),
      .id = id,
      .server_time_ns = now.time_since_epoch().count(),
      .value_size = static_cast<uint32_t>(ok ? body.size() : 0),
      .flags = outcome.flags,
      .version = outcome.version,
      .entry = outcome.entry};
  std::string with_fields;
  if (command.Has(proto::kDescribe) || head.code == proto::kOverSizeLimit) {
    proto::EncodeFields(outcome.details, with_fields);
    head.fields_size = with_fields.size();
    with_fields.insert(0, BytesOf(head));
  }
  const std::string_view part = body.substr(0, proto::kMaxReplyBody - head.fields_size);
  channel_->Send(with_fields.empty() ? BytesOf(head) : with_fields, part);
  return ok ? body.size() - part.size() : 0;
}

size_t NativeCodec::EncodePart(uint16_t id, std::string_view rest) {
  return rest.size() - channel_->SendParts(BytesOf(proto::Reply{.op = Op::kMore, .id = id}), rest);
}

void NativeCodec::Close(Status why) {
  if (greeted_) {
    channel_->Send(BytesOf(proto::Reply{.op = Op::kError, .code = why.code()}), why.message());
  } else {
    channel_->Send(BytesOf(proto::Hello{.code = why.code()}), why.message());
  }
  why_closing_ = std::move(why);
  give_up_at_ = service_.engine.Now() + kLingerTime;
}

Status NativeCodec::StatusAt(ServerTime now) const {
  if (is_closing()) {
    const bool peer_left = channel_->status().code() == Code::kUnavailable;
    return peer_left || now >= give_up_at_ ? why_closing_ : Status();
  }
  LEASEKV_RETURN_IF_ERROR(channel_->status());
  return greeted_ || now < give_up_at_ ? Status()
                                       : Error(Code::kDeadlineExceeded, "the client sent no hello");
}

}  // namespace leasekv::server
