#pragma once

#include <memory>

#include "common/fd.h"
#include "common/transport/channel.h"

namespace leasekv {

// Messages over a connected TCP socket.
std::unique_ptr<Channel> NewTcpChannel(Fd socket);

}  // namespace leasekv
