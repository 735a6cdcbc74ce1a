#include "server/net/stream_codec.h"

#include "common/transport/endpoint.h"
#include "server/net/clear_refusal.h"

namespace leasekv::server {
namespace {

// Whether the peer's bytes never leave this host.
bool IsLocalPeer(const Fd& socket) {
  const Endpoint peer = Endpoint::PeerOf(socket);
  return peer.address()->sa_family == AF_UNIX || peer.IsLoopback();
}

}  // namespace

StreamCodec::StreamCodec(Service& service, Fd socket, size_t reply_room)
    : service_(service),
      peer_is_local_(IsLocalPeer(socket)),
      reply_room_(reply_room),
      handshake_due_(service.engine.Now() + Access::kHandshakeTime),
      stream_(std::move(socket)) {
  if (std::optional<TlsCertificate> certificate = service.access.certificate()) {
    stream_.DemandTls(std::move(*certificate), service.access.KeyFinder());
  } else {
    stream_.OfferTls(service.access.KeyFinder());
  }
}

bool StreamCodec::HasRoom() {
  if (stream_.room() < reply_room_) stream_.Flush();
  return stream_.room() >= reply_room_;
}

std::optional<Codec::Input> StreamCodec::ReadMore() {
  if (!stream_.readable() || !stream_.Fill())
    return stream_.ended() ? std::nullopt : std::optional(Input::kNone);
  if (!stream_.refused_input().empty() && !is_closing()) {
    stream_.Write(ClearRefusalFor(stream_.refused_input()));
    Close(Error(Code::kProtocolError, kNeedsTls));
  }
  return Input::kHandled;
}

// Closing with input unread would reset the connection, and could destroy the last replies.
Codec::Input StreamCodec::Linger() {
  if (!lingers_until_) {
    stream_.Flush();
    if (!stream_.flushed()) return Input::kNone;
    stream_.EndOutput();
    lingers_until_ = service_.engine.Now() + kLingerTime;
  }
  stream_.Consume(stream_.input().size());
  return ReadMore().value_or(Input::kNone);
}

size_t StreamCodec::WritePart(std::string_view rest, size_t kept_free) {
  if (rest.size() > TcpStream::kBufferBytes) {
    // The last byte goes through the buffer, which then has room for what follows it.
    const std::string_view part = rest.substr(0, std::min(kMaxBurstBytes, rest.size() - 1));
    if (const size_t sent = stream_.WriteDirectly({&part, 1}); sent > 0) return sent;
  }
  const std::string_view part = rest.substr(0, stream_.room() - kept_free);
  stream_.Write(part);
  return part.size();
}

Status StreamCodec::StatusAt(ServerTime now) const {
  LEASEKV_RETURN_IF_ERROR(stream_.status());
  if (stream_.awaits_handshake() && !is_closing() && now >= handshake_due_)
    return Error(Code::kDeadlineExceeded, "the client did not complete a TLS handshake");
  return lingers_until_ && (stream_.ended() || now >= *lingers_until_) ? why_closing_ : Status();
}

}  // namespace leasekv::server
