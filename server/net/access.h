#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "common/transport/tls_certificate.h"
#include "common/transport/tls_key.h"
#include "server/net/tickets.h"

namespace leasekv::server {

// Either list may hold two, while one token replaces another.
struct Tokens {
  std::vector<std::string> users;   // With none, anyone is a user.
  std::vector<std::string> admins;  // With none, every user is an admin.
};

// Who is let in, and as what. Any thread may call it.
class Access {
 public:
  // From connecting until the client has proved its token, or shown its ticket.
  static constexpr Duration kHandshakeTime = 5s;

  // A failure changes nothing.
  Status SetTokens(const Tokens& tokens);

  // With one, the memcached and Redis ports take only TLS. It proves nothing about a client.
  void SetCertificate(TlsCertificate certificate);
  std::optional<TlsCertificate> certificate() const;

  // For TLS handshakes. It is empty if the server has no token.
  FindTlsKey KeyFinder() const;

  // `identity` is that of the key that the client has proved, or empty if it has proved none.
  Result<Role> Admit(std::string_view identity) const;

  // For a login that sends the token itself.
  std::optional<Role> RoleOfToken(std::string_view token) const;

  // For most sizes it takes no lock.
  bool HasTokenOfSize(size_t size) const;

  // The tokens that give the most, to offer in turn to another member of a cluster. While a token
  // is replaced, that member may have only the old one or only the new one.
  std::vector<std::string> OwnTokens() const;

  Tickets& tickets() { return tickets_; }

 private:
  struct Credential {
    std::string token;
    TlsKey key;
    Role role;
  };

  const Credential* Find(std::string_view identity) const;

  mutable std::mutex mutex_;
  std::vector<Credential> credentials_;  // The users' and then the admins', as in their files.
  std::optional<Role> role_without_token_ = Role::kAdmin;
  std::atomic<uint64_t> token_sizes_ = 0;  // A bit for each size, modulo 64.
  std::optional<TlsCertificate> certificate_;
  Tickets tickets_;
};

}  // namespace leasekv::server
