#pragma once

#include "server/net/memcached/session.h"

namespace leasekv::sim {

// A memcached connection's bytes travel on a Wire, in messages that open with this byte.
inline constexpr std::string_view kStreamMark{"\0", 1};

// The real memcached session behind a channel. It needs a socket, so the bytes pass through a local
// pair of them, which delivers at once and so keeps a run repeatable.
class MemcachedPort final : public server::FrontEnd {
 public:
  MemcachedPort(server::Service& service, std::unique_ptr<Channel> channel,
                std::function<void()> wake);

  Pollable& link() override { return *channel_; }
  Activity Serve() override;
  void Tick() override { session_->Tick(); }
  Status Verdict(proto::ServerTime now) const override;

 private:
  bool PassRequests();
  bool PassReplies();

  const std::unique_ptr<Channel> channel_;
  Fd socket_;
  std::optional<server::memcached::Session> session_;
  std::string requests_;  // Not yet taken by the socket.
};

}  // namespace leasekv::sim
