#include "server/net/memcached/port_codec.h"

#include "server/net/memcached/binary_codec.h"
#include "server/net/memcached/login.h"
#include "server/net/memcached/replies.h"
#include "server/net/memcached/text_codec.h"

namespace leasekv::server::memcached {
namespace {

// A guess at the admin token takes about as long as a new connection, which could make one too.
constexpr Duration kGuessTime = 100us;
// A connection that waits is served only so often, and then catches up.
constexpr Duration kGuessCredit = 2ms;

}  // namespace

PortCodec::PortCodec(Service& service, Fd socket)
    : StreamCodec(service, std::move(socket), kReplyRoom),
      next_guess_at_(service.engine.Now()),
      give_up_at_(next_guess_at_ + Access::kHandshakeTime) {
  if (!service.access.KeyFinder()) Admit(Role::kAdmin);
}

PortCodec::~PortCodec() = default;

Codec::Input PortCodec::Decode(Request& request) {
  request.arrived_earlier = true;  // A call that reads the socket gives no request.
  if (is_closing()) return Linger();
  return dialect_ ? dialect_->Decode(request) : ChooseDialect();
}

Codec::Input PortCodec::ChooseDialect() {
  if (stream_.input().empty()) {
    if (const std::optional<Input> input = ReadMore()) return *input;
    Close(Status(Code::kUnavailable));
    return Input::kHandled;
  }
  if (stream_.input().starts_with(kRequestMagic)) {
    dialect_ = std::make_unique<BinaryCodec>(*this, service_, stream_);
  } else {
    dialect_ = std::make_unique<TextCodec>(*this, service_, stream_);
  }
  if (stream_.proven_identity().empty()) return Input::kHandled;
  const Result<Role> role = service_.access.Admit(stream_.proven_identity());
  if (!role.ok()) return dialect_->RefuseLogin(kLoginFailed);
  Admit(*role);
  return Input::kHandled;
}

void PortCodec::Defer() { dialect_->Defer(); }

std::optional<Codec::Part> PortCodec::DecodePart(std::span<char> /*place*/, uint64_t left) {
  return dialect_->DecodePart(left);
}

size_t PortCodec::Encode(const Reply& reply) { return dialect_->Encode(reply.outcome); }

size_t PortCodec::EncodePart(uint16_t /*id*/, std::string_view rest) {
  return dialect_->EncodePart(rest);
}

void PortCodec::Flush() {
  if (!dialect_ || !dialect_->holds_replies()) stream_.Flush();
}

void PortCodec::Admit(Role role) {
  role_ = role;
  is_admitted_ = true;
}

bool PortCodec::AdmitWithoutToken() {
  const Result<Role> anyone = service_.access.Admit("");
  if (anyone.ok()) Admit(*anyone);
  return anyone.ok();
}

bool PortCodec::TakeGuess() {
  if (role_ == Role::kAdmin) return true;
  const ServerTime now = service_.engine.Now();
  if (now < next_guess_at_) return false;
  next_guess_at_ = std::max(next_guess_at_, now - kGuessCredit) + kGuessTime;
  return true;
}

// A client that needs no token may stay silent for as long as it likes.
Status PortCodec::StatusAt(ServerTime now) const {
  LEASEKV_RETURN_IF_ERROR(StreamCodec::StatusAt(now));
  if (is_admitted_ || is_closing() || now < give_up_at_ || !stream_.proven_identity().empty() ||
      service_.access.Admit("").ok()) {
    return {};
  }
  return Error(Code::kDeadlineExceeded, "the client did not log in");
}

}  // namespace leasekv::server::memcached
