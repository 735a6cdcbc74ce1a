#include "server/net/access.h"

#include "common/secret.h"

namespace leasekv::server {
namespace {

bool IsAmong(std::string_view offered, const std::vector<std::string>& secrets) {
  bool found = false;
  for (const std::string& secret : secrets) found |= SecretsMatch(offered, secret);
  return found;
}

}  // namespace

Status Access::SetTokens(Tokens tokens, proto::ServerTime now) {
  for (const std::string& token : tokens.users) {
    LEASEKV_RETURN_IF_ERROR(proto::CheckToken(token));
    if (IsAmong(token, tokens.admins)) {
      return Error(Code::kInvalidArgument,
                   "--admin_token_file has a token of --auth_token_file, so every client could "
                   "flush; make it a token of its own");
    }
  }
  for (const std::string& token : tokens.admins) LEASEKV_RETURN_IF_ERROR(proto::CheckToken(token));
  LEASEKV_ASSIGN_OR_RETURN(const Tickets tickets, RandomSecret<Tickets>());
  const std::lock_guard lock(mutex_);
  tokens_ = std::move(tokens);
  old_tickets_ = std::exchange(tickets_, tickets);
  old_tickets_end_ = now + kHandshakeTime;
  return {};
}

Result<Access::Pass> Access::Admit(std::string_view token) const {
  const std::lock_guard lock(mutex_);
  const bool admin = IsAmong(token, tokens_.admins);
  if (!admin && !tokens_.users.empty() && !IsAmong(token, tokens_.users)) {
    return Error(Code::kPermissionDenied,
                 token.empty() ? "the server needs a token" : "the token is wrong",
                 "; give the client the one in the server's --auth_token_file");
  }
  const Role role = admin || tokens_.admins.empty() ? Role::kAdmin : Role::kUser;
  return Pass{role, tickets_.value_or(Tickets{})[static_cast<size_t>(role)]};
}

std::optional<Role> Access::Redeem(std::string_view ticket, proto::ServerTime now) const {
  const std::lock_guard lock(mutex_);
  for (const Role role : {Role::kUser, Role::kAdmin}) {
    const auto is_in = [&](const std::optional<Tickets>& tickets) {
      return tickets && SecretsMatch(ticket, BytesOf((*tickets)[static_cast<size_t>(role)]));
    };
    if (is_in(tickets_) || (now < old_tickets_end_ && is_in(old_tickets_))) return role;
  }
  return std::nullopt;
}

std::string Access::OwnToken() const {
  const std::lock_guard lock(mutex_);
  // While a token is replaced, the last is the one that every member still has.
  const std::vector<std::string>& best = tokens_.admins.empty() ? tokens_.users : tokens_.admins;
  return best.empty() ? "" : best.back();
}

Role Access::RoleWithoutToken() const {
  const std::lock_guard lock(mutex_);
  return tokens_.admins.empty() ? Role::kAdmin : Role::kUser;
}

}  // namespace leasekv::server
