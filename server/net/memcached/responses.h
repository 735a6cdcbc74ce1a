#pragma once

// The responses of memcached's binary protocol. Each function needs kReplyRoom in the stream.

#include "common/transport/tcp_stream.h"
#include "server/engine/execution.h"
#include "server/net/memcached/packet.h"

namespace leasekv::server::memcached {

enum class ResponseStatus : uint16_t {
  kSuccess = 0x00,
  kNotFound = 0x01,
  kExists = 0x02,
  kTooLarge = 0x03,
  kInvalid = 0x04,
  kNotStored = 0x05,
  kNotANumber = 0x06,
  kNotAuthorized = 0x20,
  kUnknownCommand = 0x81,
  kOutOfMemory = 0x82,
  kInternalError = 0x84,
  kTemporaryFailure = 0x86,
};

// A response whose body is only `text`. With none, it needs only kHeaderBytes of room.
void Respond(const Packet& request, ResponseStatus status, std::string_view text, TcpStream& out);

// Writes what answers a finished command, if anything. Returns whether the value is to follow.
bool RespondWithOutcome(const Packet& request, std::string_view key, const Outcome& outcome,
                        TcpStream& out);

}  // namespace leasekv::server::memcached
