#pragma once

#include <memory>
#include <string_view>

#include "common/fd.h"
#include "common/transport/channel.h"

// Messages travel in two rings in memory that one client shares with the server. A local socket
// carries the memory's descriptors, wakes a sleeping peer, and closes when a peer dies.

namespace leasekv {

// The server's end, for a client that has been accepted. `region` is what the client may read.
Result<std::unique_ptr<Channel>> AcceptShm(Fd socket, const Fd& region);

// The client's end. It sends `ticket` to the local socket `name`.
Result<std::unique_ptr<Channel>> ConnectShm(std::string_view name, std::string_view ticket,
                                            Deadline& deadline);

}  // namespace leasekv
