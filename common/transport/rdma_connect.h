#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "common/transport/endpoint.h"
#include "common/transport/rdma_channel.h"

// The client's end of setting up RdmaChannels. librdmacm picks the device and the GID by IP route.
// A failure that no retry can fix has the code kRuledOut.

namespace leasekv {

struct RdmaPlacement {
  std::string device;  // If empty, the route decides.
  uint8_t traffic_class = 0;
  std::optional<int> numa_node;
  std::shared_ptr<RdmaDomains> domains = std::make_shared<RdmaDomains>();
};

// The first step of connecting. The id then names the port that leads to the server.
Result<verbs::ConnectionId> ResolveRdma(Endpoint server, Deadline& deadline,
                                        const RdmaPlacement& placement = {});

// `ticket`, of up to 56 bytes, goes with the request.
Result<std::unique_ptr<RdmaChannel>> ConnectRdma(Endpoint server, std::string_view ticket,
                                                 Deadline& deadline,
                                                 const RdmaPlacement& placement = {});

}  // namespace leasekv
