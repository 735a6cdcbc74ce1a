#pragma once

#include <memory>
#include <optional>
#include <string>

#include "common/transport/endpoint.h"
#include "common/transport/tls_key.h"
#include "proto/messages.h"

namespace leasekv::proto {

struct Greeting {
  Welcome welcome;
  std::string why_no_rdma;
  std::vector<std::string> rdma_addresses;  // One for each device, as numeric HOST:PORT.
};

// The welcome's optional fields that give those.
std::string EncodeRdmaAddresses(std::span<const Endpoint> addresses);

// A channel on a connection that this side has made. With a key it is TLS, on which the server has
// proved that key.
Result<std::unique_ptr<Channel>> OpenChannel(Fd socket, const std::optional<TlsKey>& key,
                                             Deadline& deadline);

// The first exchange on that channel.
Result<Greeting> Greet(Channel& channel, Deadline& deadline);

// Never zero.
uint64_t ClusterId(std::string_view name);

// Another server may have taken the address of a member that is still in the map.
Status CheckMember(const Welcome& welcome, std::string_view cluster);

// Waits for the next message.
Result<std::string_view> AwaitMessage(Channel& channel, Deadline& deadline);

// For a server that takes requests and does not answer them.
Status NoAnswer(const Deadline& deadline);

}  // namespace leasekv::proto
