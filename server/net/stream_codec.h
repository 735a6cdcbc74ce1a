#pragma once

#include "common/transport/tcp_stream.h"
#include "server/net/codec.h"
#include "server/net/service.h"

namespace leasekv::server {

// What the codecs of other stores' protocols share: a TCP stream whose replies keep their order,
// its TLS, and the way that it ends.
class StreamCodec : public Codec {
 public:
  Pollable& link() final { return stream_; }
  bool reorders_replies() const final { return false; }

  bool HasRoom() override;
  void Flush() override { stream_.Flush(); }
  void Close(Status why) final { why_closing_ = std::move(why); }
  Status StatusAt(ServerTime now) const override;

 protected:
  // HasRoom asks for `reply_room` bytes in the stream's buffer.
  StreamCodec(Service& service, Fd socket, size_t reply_room);

  // Whether a token that the client sends is hidden from other hosts.
  bool is_private() const { return peer_is_local_ || stream_.encrypted(); }

  // Reads more. Gives nothing once the client has ended its output, and may still await replies.
  // It closes a client that sends clear text to a server that has a certificate.
  std::optional<Input> ReadMore();
  // What Decode does while it is closing.
  Input Linger();
  // Sends a first part of `rest`, and returns its size. It leaves `kept_free` bytes of the buffer.
  size_t WritePart(std::string_view rest, size_t kept_free);

  Service& service_;

 private:
  const bool peer_is_local_;
  const size_t reply_room_;
  const ServerTime handshake_due_;
  std::optional<ServerTime> lingers_until_;  // Set once the last replies are with the kernel.

 protected:
  TcpStream stream_;
};

}  // namespace leasekv::server
