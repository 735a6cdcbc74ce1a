#pragma once

#include "common/transport/tcp_stream.h"
#include "server/engine/execution.h"
#include "server/net/memcached/command_line.h"

namespace leasekv::server::memcached {

inline constexpr std::string_view kLineEnd = "\r\n";

// Each function here needs this much room in the stream, and leaves enough for a small value.
inline constexpr size_t kReplyRoom = proto::kMaxReplyBody + kKiB;

// The outcome of a store whose data block does not end where its line says.
inline constexpr Code kBadDataChunk{192};

// Whether the reply is a SERVER_ERROR with the failure's own message.
bool IsServerFailure(const Status& status);

// Writes the line that answers a finished command, if any. Returns whether the value is to follow.
bool WriteOutcome(const CommandLine& command, const Outcome& outcome, TcpStream& out);

// Refuses the binary protocol in that protocol. `request` starts with a request's header.
inline constexpr char kBinaryMagic = '\x80';
inline constexpr size_t kBinaryHeaderBytes = 24;
void WriteBinaryRefusal(std::string_view request, std::string_view why, TcpStream& out);

}  // namespace leasekv::server::memcached
