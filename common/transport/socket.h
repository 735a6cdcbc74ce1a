#pragma once

#include <poll.h>

#include <span>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"
#include "common/transport/endpoint.h"

// Every socket made here is non-blocking and closed on exec.

namespace leasekv {

// Whether an event came within `longest`. A signal may cut the wait short.
bool PollFor(std::span<pollfd> watched, Duration longest);

// Whether one of `events` came before the deadline.
bool AwaitEvent(int fd, short events, Deadline& deadline);

void SetNonBlocking(int fd);

// `port_flag` is named in a failure.
Result<Fd> ListenTcp(const Endpoint& endpoint, std::string_view port_flag = "--port");
// The socket takes no bytes until it has connected.
Result<Fd> StartConnectingTcp(const Endpoint& endpoint);
Result<Fd> ConnectTcp(const Endpoint& endpoint, Deadline& deadline);

// Whether a failure to connect came from a host that is up, and has nothing on that port.
bool IsConnectionRefused(const Status& failure);

// Local sockets are abstract, so a killed server leaves no file behind.
Result<Fd> ListenLocal(std::string_view name);
Result<Fd> ConnectLocal(std::string_view name);

// Returns an invalid Fd if no connection is waiting.
Result<Fd> Accept(const Fd& listener);

// Pass open files over a local socket.
Status SendFiles(const Fd& socket, std::span<const int> files);
Result<std::vector<Fd>> ReceiveFiles(const Fd& socket, size_t count, Deadline& deadline);

}  // namespace leasekv
