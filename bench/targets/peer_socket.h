#pragma once

#include <string>
#include <string_view>

#include "common/clock.h"
#include "common/fd.h"
#include "common/result.h"

namespace leasekv::bench {

// A blocking connection to memcached or Redis, whose sends and receives time out.
struct PeerSocket {
  Fd fd;
  std::string_view transport;  // "tcp" or "unix".
};

// `address` is "HOST:PORT", "[IPV6]:PORT", or a unix socket's path, which has a slash in it.
Result<PeerSocket> ConnectToPeer(const std::string& address, Duration timeout);

// The Status for a send or receive that failed with `error`, or with 0 at the end of the stream.
Status PeerFailure(std::string_view peer, int error);

}  // namespace leasekv::bench
