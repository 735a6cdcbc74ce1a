#pragma once

#include "common/transport/tcp_stream.h"
#include "server/engine/operation.h"
#include "server/net/memcached/rules.h"

namespace leasekv::server::memcached {

inline constexpr std::string_view kLineEnd = "\r\n";

// Each function here needs this much room in the stream, and leaves enough for a small value.
inline constexpr size_t kReplyRoom = proto::kMaxReplyBody + kKiB;

// Whether the reply is a SERVER_ERROR with the failure's own message.
inline bool IsServerFailure(const Status& status) {
  return status.code() == Code::kStorageError || status.code() == Code::kUnknownOutcome ||
         status.code() == proto::kWrongList;
}

// Writes the line that answers a finished command, if any. Returns whether the value is to follow.
bool WriteOutcome(const Command& command, const Operation& operation, const Findings& findings,
                  TcpStream& out);

void WriteStats(std::string_view group, const proto::Stats& stats, TcpStream& out);

// Refuses the binary protocol in that protocol. `request` starts with a request's header.
inline constexpr char kBinaryMagic = '\x80';
inline constexpr size_t kBinaryHeaderBytes = 24;
void WriteBinaryRefusal(std::string_view request, std::string_view why, TcpStream& out);

}  // namespace leasekv::server::memcached
