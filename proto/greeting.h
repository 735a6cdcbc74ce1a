#pragma once

#include <string>

#include "proto/messages.h"

namespace leasekv::proto {

struct Greeting {
  Welcome welcome;
  std::string why_no_rdma;
};

// The first exchange on a TCP connection, from the side that has made it.
Result<Greeting> Greet(Channel& channel, std::string_view token, Deadline& deadline);

// Never zero.
uint64_t ClusterId(std::string_view name);

// Another server may have taken the address of a member that is still in the map.
Status CheckMember(const Welcome& welcome, std::string_view cluster);

// Waits for the next message.
Result<std::string_view> AwaitMessage(Channel& channel, Deadline& deadline);

// For a server that takes requests and does not answer them.
Status NoAnswer(const Deadline& deadline);

}  // namespace leasekv::proto
