#pragma once

#include "common/transport/channel.h"

namespace leasekv::sim {

// A memcached or Redis connection's bytes travel on a Wire, in messages that open with this byte.
inline constexpr std::string_view kStreamMark{"\0", 1};

// Carries such a connection's bytes to and from the real codec. That needs a socket, so they pass
// through a local pair of them, which delivers at once and so keeps a run repeatable.
class StreamPort {
 public:
  explicit StreamPort(std::unique_ptr<Channel> channel);

  Fd TakeServerEnd() { return std::move(server_end_); }

  // These return whether any bytes moved.
  bool PassRequests();
  bool PassReplies();

 private:
  const std::unique_ptr<Channel> channel_;
  Fd socket_;
  Fd server_end_;
  std::string requests_;  // Not yet taken by the socket.
};

}  // namespace leasekv::sim
