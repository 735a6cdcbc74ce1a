#include "server/net/stream_codec.h"

#include "common/transport/endpoint.h"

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
      stream_(std::move(socket)) {
  stream_.OfferTls(service.access.KeyFinder());
}

bool StreamCodec::HasRoom() {
  if (stream_.room() < reply_room_) stream_.Flush();
  return stream_.room() >= reply_room_;
}

std::optional<Codec::Input> StreamCodec::ReadMore() {
  if (stream_.readable() && stream_.Fill()) return Input::kHandled;
  return stream_.ended() ? std::nullopt : std::optional(Input::kNone);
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
  return lingers_until_ && (stream_.ended() || now >= *lingers_until_) ? why_closing_ : Status();
}

}  // namespace leasekv::server
