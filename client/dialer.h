#pragma once

#include <memory>
#include <string>

#include "common/transport/channel.h"
#include "common/transport/endpoint.h"
#include "leasekv/options.h"
#include "proto/messages.h"

namespace leasekv::client {

// A channel to a server that has accepted us.
struct Link {
  std::unique_ptr<Channel> channel;
  proto::Geometry geometry;
  Transport transport = Transport::kTcp;
  std::string reason;
  std::string why_no_rdma;  // On tcp. Empty if the server offers it.
};

// Makes links to one server. Tests supply their own.
class Dialer {
 public:
  virtual ~Dialer() = default;
  virtual Result<Link> Dial(Deadline& deadline) = 0;
};

// Greets the server over TCP, then moves to the transport that `options` asks for.
std::unique_ptr<Dialer> NewNetworkDialer(HostPort server, const Options& options);

struct Greeting {
  proto::Welcome welcome;
  std::string why_no_rdma;
};

// The first exchange on a TCP connection.
Result<Greeting> Greet(Channel& channel, std::string_view token, Deadline& deadline);

Status CheckTimeout(Duration timeout);

// For a server that takes requests and does not answer them.
Status NoAnswer(const Deadline& deadline);

}  // namespace leasekv::client
