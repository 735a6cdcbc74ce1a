#pragma once

#include <memory>

#include "common/fd.h"
#include "common/transport/channel.h"
#include "common/transport/tcp_stream.h"

namespace leasekv {

// Messages over a connected TCP socket.
std::unique_ptr<Channel> NewTcpChannel(Fd socket);
std::unique_ptr<Channel> NewTcpChannel(TcpStream stream);

// TcpStream::proven_identity of a channel made here, and empty for any other.
std::string_view ProvenIdentity(const Channel& channel);

}  // namespace leasekv
