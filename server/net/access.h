#pragma once

#include <array>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "proto/messages.h"

namespace leasekv::server {

enum class Role { kUser, kAdmin };

// Either list may hold two, while one token replaces another.
struct Tokens {
  std::vector<std::string> users;   // With none, anyone is a user.
  std::vector<std::string> admins;  // With none, every user is an admin.
};

// Who is let in, and as what. Any thread may call it.
class Access {
 public:
  // From connecting until the client has shown its token, or its ticket.
  static constexpr Duration kHandshakeTime = 5s;

  struct Pass {
    Role role;
    proto::Ticket ticket;
  };

  // Also makes new tickets. The old ones last just long enough for handshakes under way.
  Status SetTokens(Tokens tokens, proto::ServerTime now);

  Result<Pass> Admit(std::string_view token) const;
  std::optional<Role> Redeem(std::string_view ticket, proto::ServerTime now) const;

  // The token that gives the most, for showing to another member of a cluster.
  std::string OwnToken() const;

  // For a port whose protocol has no tokens.
  Role RoleWithoutToken() const;

 private:
  using Tickets = std::array<proto::Ticket, 2>;  // By role.

  mutable std::mutex mutex_;
  Tokens tokens_;
  std::optional<Tickets> tickets_;
  std::optional<Tickets> old_tickets_;
  proto::ServerTime old_tickets_end_;
};

}  // namespace leasekv::server
