#pragma once

#include <deque>
#include <mutex>
#include <optional>

#include "proto/messages.h"
#include "server/net/role.h"

namespace leasekv::server {

// The tickets that take an accepted client to the shm or RDMA listener. One crosses the fabric in
// clear, so it is of no use once it has been shown there. Any thread may call it.
class Tickets {
 public:
  static constexpr Duration kLifetime = 10s;
  static constexpr size_t kMaxKept = 16'384;  // Beyond that the oldest ends early.

  // In the order in which a client tries them. A ticket is good once at each, in this order.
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
