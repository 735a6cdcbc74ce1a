#include "server/net/tickets.h"

#include "common/secret.h"

namespace leasekv::server {

Result<proto::Ticket> Tickets::Issue(Role role, proto::ServerTime now) {
  LEASEKV_ASSIGN_OR_RETURN(proto::Ticket ticket, RandomSecret<proto::Ticket>());
  const std::lock_guard lock(mutex_);
  while (issued_.size() == kMaxKept || (!issued_.empty() && issued_.front().ends_at <= now)) {
    issued_.pop_front();
    ++first_number_;
  }
  CopyTo(ticket.data(), BytesOf(static_cast<uint32_t>(first_number_ + issued_.size())));
  issued_.push_back({ticket, now + kLifetime, role, std::nullopt});
  return ticket;
}

std::optional<Role> Tickets::Redeem(std::string_view ticket, Listener listener,
                                    proto::ServerTime now) {
  std::string_view rest = ticket;
  const std::optional<uint32_t> number = Take<uint32_t>(rest);
  const std::lock_guard lock(mutex_);
  if (!number || *number - first_number_ >= issued_.size()) return std::nullopt;
  Issued& issued = issued_[*number - first_number_];
  if (!SecretsMatch(ticket, BytesOf(issued.ticket)) || now >= issued.ends_at ||
      issued.shown_at >= listener) {
    return std::nullopt;
  }
  issued.shown_at = listener;
  return issued.role;
}

}  // namespace leasekv::server
