#pragma once

#include <memory>
#include <string>

#include "common/transport/channel.h"
#include "common/transport/endpoint.h"
#include "leasekv/options.h"
#include "proto/greeting.h"

namespace leasekv {
class RdmaDomains;
}

namespace leasekv::client {

// A channel to a server that has accepted us.
struct Link {
  std::unique_ptr<Channel> channel;
  proto::Geometry geometry;
  Transport transport = Transport::kTcp;
  std::string reason;
  std::string why_no_rdma;   // On tcp. Empty if the server offers it.
  bool may_improve = false;  // `auto` passed over a faster transport, for a reason that may pass.
  size_t rails = 0;          // On rdma, how many more links are worth making for large values.
};

// Makes links to one server. Tests supply their own. Dial may run on two threads at once.
class Dialer {
 public:
  virtual ~Dialer() = default;
  virtual Result<Link> Dial(Deadline& deadline) = 0;

  // The dialer of one of Link::rails. A rail is an RDMA link to another of the server's devices, or
  // a second queue pair if it has only one.
  virtual std::shared_ptr<Dialer> ForRail(size_t /*rail*/) const { return nullptr; }
};

// Greets the server over TCP, in TLS if there is a token, then moves to the transport that
// `options` asks for. With the name of a cluster, it accepts only a member. The dialers of one
// client should share their `domains`.
std::unique_ptr<Dialer> NewNetworkDialer(HostPort server, const Options& options,
                                         std::string cluster = "",
                                         std::shared_ptr<RdmaDomains> domains = nullptr);

Status CheckTimeout(Duration timeout);

}  // namespace leasekv::client
