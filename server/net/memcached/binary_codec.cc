#include "server/net/memcached/binary_codec.h"

#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"

namespace leasekv::server::memcached {

Codec::Input BinaryCodec::Decode(Request& request) {
  if (bytes_to_skip_ > 0) return Skip();
  const std::string_view input = stream_.input();
  if (input.size() < kHeaderBytes) return AwaitInput();
  if (!input.starts_with(kRequestMagic)) {
    return CloseFor(Error(Code::kProtocolError,
                          "a binary memcached request does not start with 0x80; the one before it "
                          "may have had a wrong length"));
  }
  packet_ = ReadPacket(input);
  if (!packet_.is_valid) {
    Status why = Error(Code::kProtocolError, "a binary memcached request has a key of over ",
                       kMaxKeyBytes, " bytes, or lengths that do not suit its opcode");
    return packet_.is_framed()
               ? Refuse(ResponseStatus::kInvalid, "Invalid arguments", std::move(why))
               : Refuse(ResponseStatus::kUnknownCommand, "Unknown command", std::move(why));
  }
  const bool is_for_anyone = packet_.is_sasl() || packet_.action == Packet::Action::kVersion;
  if (!port_.is_admitted() && !port_.AdmitWithoutToken() && !is_for_anyone)
    return RefuseLogin(port_.is_private() ? kSaslNeeded : kLoginNotFromHere);
  return packet_.is_command() ? TakeCommand(request) : TakeOwnRequest();
}

Codec::Input BinaryCodec::TakeCommand(Request& request) {
  const std::string_view input = stream_.input();
  const size_t size = packet_.value_bytes();
  const bool is_small = size <= kMaxSmallValueBytes;
  const size_t bytes = packet_.bytes_before_value() + (is_small ? size : 0);
  if (input.size() < bytes) return AwaitInput();
  if (packet_.action == Packet::Action::kGet) {
    if (keys_prefetched_ == 0 && input.size() > bytes + kHeaderBytes) return PrefetchGets(request);
    keys_prefetched_ -= std::min<size_t>(keys_prefetched_, 1);
  }
  request.command = Translate(LineOf(packet_, input), modifiers_);
  request.command.value = TakeInput(bytes).substr(packet_.bytes_before_value());
  key_ = request.command.key;
  if (!is_small && !ExpectValue(size, request)) bytes_to_skip_ = size;
  return Input::kRequest;
}

// For the gets that stand together at the front of the input.
Codec::Input BinaryCodec::PrefetchGets(Request& request) {
  return Prefetch(request, [rest = stream_.input()]() mutable -> std::string_view {
    if (rest.size() < kHeaderBytes) return {};
    const Packet next = ReadPacket(rest);
    const size_t bytes = next.bytes_before_value();
    if (next.action != Packet::Action::kGet || !next.is_valid || rest.size() < bytes) return {};
    return next.KeyIn(std::exchange(rest, rest.substr(bytes)));
  });
}

Codec::Input BinaryCodec::TakeOwnRequest() {
  if (!deferred_.empty()) {
    if (packet_.action != Packet::Action::kNoop || deferred_.back().noop) return Input::kNone;
    deferred_.back().noop = packet_;
  } else if (packet_.is_sasl()) {
    return TakeSasl();
  } else if (packet_.action == Packet::Action::kUnknown) {
    Respond(packet_, ResponseStatus::kUnknownCommand, "Unknown command", stream_);
    bytes_to_skip_ = packet_.body_bytes;
  } else if (!packet_.is_quiet) {
    Respond(packet_, ResponseStatus::kSuccess,
            packet_.action == Packet::Action::kVersion ? kVersionName : "", stream_);
  }
  stream_.Consume(kHeaderBytes);
  return packet_.action == Packet::Action::kQuit ? CloseFor(Status(Code::kUnavailable))
                                                 : Input::kHandled;
}

// A server with no token takes any password, since some clients fail if their login does.
Codec::Input BinaryCodec::TakeSasl() {
  const bool has_token = service_.access.KeyFinder() != nullptr;
  // Refusing the list of mechanisms keeps most clients from sending the token at all.
  if (has_token && !port_.is_private()) return RefuseLogin(kLoginNotFromHere);
  if (packet_.value_bytes() > kMaxCredentialBytes) return RefuseLogin(kLoginTooLong);
  const std::string_view input = stream_.input();
  const size_t bytes = kHeaderBytes + packet_.body_bytes;
  if (input.size() < bytes) return AwaitInput();

  const std::optional<std::string_view> password =
      PasswordOfPlain(input.substr(packet_.bytes_before_value(), packet_.value_bytes()));
  if (packet_.action == Packet::Action::kListMechanisms) {
    Respond(packet_, ResponseStatus::kSuccess, kPlain, stream_);
  } else if (packet_.action != Packet::Action::kLogIn || packet_.KeyIn(input) != kPlain ||
             !password) {
    Respond(packet_, ResponseStatus::kNotAuthorized, WithoutClientError(kSaslNeeded), stream_);
  } else if (!port_.TakeGuess()) {
    return Input::kDelayed;
  } else if (const auto role = has_token ? service_.access.RoleOfToken(*password) : port_.role()) {
    port_.Admit(*role);
    Respond(packet_, ResponseStatus::kSuccess, "Authenticated", stream_);
  } else {
    Respond(packet_, ResponseStatus::kNotAuthorized, "Auth failure.", stream_);
  }
  stream_.Consume(bytes);
  return Input::kHandled;
}

std::optional<Codec::Part> BinaryCodec::DecodePart(uint64_t left) {
  key_ = {};  // Reading on moves the input. No response to a store has the key.
  if (stream_.input().empty()) return AwaitPart();
  const std::string_view bytes = TakeInput(left);
  return Codec::Part{.bytes = bytes, .is_last = bytes.size() == left};
}

void BinaryCodec::Defer() {
  deferred_.push_back({packet_, std::string(packet_.returns_key ? key_ : "")});
}

size_t BinaryCodec::Encode(const Outcome& outcome) {
  const Packet& packet = deferred_.empty() ? packet_ : deferred_.front().packet;
  if (RespondWithOutcome(packet, deferred_.empty() ? key_ : deferred_.front().key, outcome,
                         stream_))
    return EncodePart(outcome.value());
  // Clients take an error for the end of a batch of gets. They would then read the batch's other
  // values as the responses to their next requests.
  if (packet.fetches() && packet.is_quiet && !outcome.status.ok() && !outcome.status.IsNotFound()) {
    port_.Close(Status(Code::kUnavailable));
  } else {
    EndResponse();
  }
  return 0;
}

size_t BinaryCodec::EncodePart(std::string_view rest) {
  const size_t left = rest.size() - port_.WritePart(rest, /*kept_free=*/kHeaderBytes);
  if (left == 0) EndResponse();
  return left;
}

void BinaryCodec::EndResponse() {
  if (deferred_.empty()) return;
  if (const std::optional<Packet>& noop = deferred_.front().noop)
    Respond(*noop, ResponseStatus::kSuccess, "", stream_);
  deferred_.pop_front();
}

Codec::Input BinaryCodec::RefuseLogin(std::string_view line) {
  const std::string_view text = WithoutClientError(line);
  return Refuse(ResponseStatus::kNotAuthorized, text, Error(Code::kPermissionDenied, text));
}

Codec::Input BinaryCodec::Refuse(ResponseStatus status, std::string_view text, Status why) {
  if (deferred_.empty()) Respond(packet_, status, text, stream_);
  return CloseFor(std::move(why));
}

// The cause stays in the input, so Decode meets it again.
Codec::Input BinaryCodec::CloseFor(Status why) {
  if (!deferred_.empty()) return Input::kNone;
  port_.Close(std::move(why));
  return Input::kHandled;
}

}  // namespace leasekv::server::memcached
