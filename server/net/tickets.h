#pragma once

#include <deque>
#include <mutex>
#include <optional>

#include "proto/messages.h"
#include "server/net/role.h"

namespace leasekv::server {

// A ticket lets a client that was accepted over TCP connect to the shm or RDMA listener. It crosses
// the RDMA fabric unencrypted, so it is invalid once it has been shown there. Any thread may call
// this.
class Tickets {
 public:
  static constexpr Duration kLifetime = 10s;
  static constexpr size_t kMaxKept = 16'384;  // Beyond this, the oldest ticket expires early.

  // In the order in which a client tries them. A ticket works once at each, and only in this order.
  enum class Listener : uint8_t { kShm, kRdma };

  Result<proto::Ticket> Issue(Role role, proto::ServerTime now);
  std::optional<Role> Redeem(std::string_view ticket, Listener listener, proto::ServerTime now);

 private:
  struct Issued {
    proto::Ticket ticket;  // Its number, then random bytes.
    proto::ServerTime ends_at;
    Role role;
    std::optional<Listener> shown_at;
  };

  std::mutex mutex_;
  std::deque<Issued> issued_;
  uint32_t first_number_ = 0;
};

}  // namespace leasekv::server
