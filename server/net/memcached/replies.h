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

// That message, on one line that fits a reply.
std::string ReasonFor(const Status& status);

// How the lines of `me` and of a metadump end. `outcome` is that of the verb kDebug.
std::string ItemFields(std::string_view key, const Outcome& outcome);

// Writes the line that answers a finished command, if any. Returns whether the value is to follow.
bool WriteOutcome(const CommandLine& command, const Outcome& outcome, TcpStream& out);

}  // namespace leasekv::server::memcached
