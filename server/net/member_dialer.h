#pragma once

#include "client/core/dialer.h"
#include "common/transport/ruled_out.h"
#include "server/net/access.h"

namespace leasekv::server {

// Connects to another server of this one's cluster or list. It offers each of this server's tokens
// in turn, as they are at the time.
class MemberDialer final : public client::Dialer {
 public:
  MemberDialer(std::string address, std::string cluster, const Access& access)
      : address_(std::move(address)), cluster_(std::move(cluster)), access_(access) {}

  Result<client::Link> Dial(Deadline& deadline) override {
    LEASEKV_ASSIGN_OR_RETURN(const HostPort member, ParseHostPort(address_, proto::kDefaultPort));
    std::vector<std::string> tokens = access_.OwnTokens();
    if (tokens.empty()) tokens.emplace_back();
    for (std::string& token : tokens) {
      const Options options{.transport = Transport::kTcp, .auth_token = std::move(token)};
      Result<client::Link> link =
          client::NewNetworkDialer(member, options, cluster_)->Dial(deadline);
      if (link.status().code() != Code::kPermissionDenied) return link;
    }
    return Error(
        kRuledOut,
        "that member does not share this server's token; give every member the same token files");
  }

 private:
  const std::string address_;
  const std::string cluster_;
  const Access& access_;
};

}  // namespace leasekv::server
