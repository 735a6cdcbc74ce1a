#include "server/net/access.h"

#include <algorithm>

#include "common/secret.h"

namespace leasekv::server {
namespace {

uint64_t BitForSize(size_t size) { return uint64_t{1} << (size % 64); }

}  // namespace

Status Access::SetTokens(const Tokens& tokens) {
  if (std::ranges::find_first_of(tokens.users, tokens.admins) != tokens.users.end()) {
    return Error(Code::kInvalidArgument,
                 "--admin_token_file has a token of --auth_token_file, so every client could "
                 "flush; make it a token of its own");
  }
  const Role role_of_users = tokens.admins.empty() ? Role::kAdmin : Role::kUser;
  std::vector<Credential> credentials;
  uint64_t sizes = 0;
  for (const std::vector<std::string>* list : {&tokens.users, &tokens.admins}) {
    for (const std::string& token : *list) {
      LEASEKV_RETURN_IF_ERROR(proto::CheckToken(token));
      LEASEKV_ASSIGN_OR_RETURN(TlsKey key, TlsKey::For(token));
      sizes |= BitForSize(token.size());
      credentials.push_back(
          {token, std::move(key), list == &tokens.users ? role_of_users : Role::kAdmin});
    }
  }
  const std::lock_guard lock(mutex_);
  credentials_ = std::move(credentials);
  token_sizes_ = sizes;
  role_without_token_ = tokens.users.empty() ? std::optional(role_of_users) : std::nullopt;
  return {};
}

void Access::SetCertificate(TlsCertificate certificate) {
  const std::lock_guard lock(mutex_);
  certificate_ = std::move(certificate);
}

std::optional<TlsCertificate> Access::certificate() const {
  const std::lock_guard lock(mutex_);
  return certificate_;
}

FindTlsKey Access::KeyFinder() const {
  if (const std::lock_guard lock(mutex_); credentials_.empty()) return nullptr;
  return [this](std::string_view identity) {
    const std::lock_guard lock(mutex_);
    const Credential* found = Find(identity);
    return found != nullptr ? std::optional(found->key) : std::nullopt;
  };
}

Result<Role> Access::Admit(std::string_view identity) const {
  const std::lock_guard lock(mutex_);
  if (identity.empty() && role_without_token_) return *role_without_token_;
  if (const Credential* found = Find(identity)) return found->role;
  return Error(Code::kPermissionDenied,
               identity.empty() ? "the server needs a token" : "the token is wrong",
               "; give the client the one in the server's --auth_token_file");
}

std::optional<Role> Access::RoleOfToken(std::string_view token) const {
  const std::lock_guard lock(mutex_);
  std::optional<Role> role;
  for (const Credential& credential : credentials_) {
    if (SecretsMatch(token, credential.token)) role = credential.role;
  }
  return role;
}

bool Access::HasTokenOfSize(size_t size) const {
  if ((token_sizes_ & BitForSize(size)) == 0) return false;
  const std::lock_guard lock(mutex_);
  return std::ranges::any_of(credentials_,
                             [size](const Credential& held) { return held.token.size() == size; });
}

// The old token is the last in its file. It goes first, since members have it for most of a change.
std::vector<std::string> Access::OwnTokens() const {
  const std::lock_guard lock(mutex_);
  std::vector<std::string> tokens;
  for (const Credential& credential : credentials_) {
    if (credential.role == Role::kAdmin) tokens.insert(tokens.begin(), credential.token);
  }
  return tokens;
}

const Access::Credential* Access::Find(std::string_view identity) const {
  for (const Credential& credential : credentials_) {
    if (credential.key.identity == identity) return &credential;
  }
  return nullptr;
}

}  // namespace leasekv::server
