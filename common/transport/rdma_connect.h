#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/transport/endpoint.h"
#include "common/transport/rdma_channel.h"

// Sets up RdmaChannels through librdmacm, which picks the device and the GID by IP route.

namespace leasekv {

struct RdmaPlacement {
  std::string device;  // If empty, the route decides.
  uint8_t traffic_class = 0;
  std::optional<int> numa_node;
};

// The client's end. `ticket`, of up to 56 bytes, goes with the request.
Result<std::unique_ptr<RdmaChannel>> ConnectRdma(Endpoint server, std::string_view ticket,
                                                 Deadline& deadline,
                                                 const RdmaPlacement& placement = {});

class RdmaListener {
 public:
  struct Options {
    std::string only_device;                                     // If not empty.
    uint32_t receive_buffers = SharedReceives::kDefaultBuffers;  // For each device, or 0.
    std::function<void()> before_pinning;  // Runs if the region is likely to be pinned.
  };

  // Registers `region`, for remote READs alone, with each device that `endpoint` covers.
  static Result<RdmaListener> Open(Endpoint endpoint, std::span<char> region,
                                   const Options& options);

  uint16_t port() const;
  std::string device_names() const;

  // Readable while Accept has work.
  int requests_descriptor() const { return listener_.events->fd; }

  // Each edge on these calls for TakeDeviceEvents. One whose device has gone stays ready for good.
  std::vector<int> device_descriptors() const;

  // The next connection, or null when none waits. A request whose ticket `admits` refuses gets no
  // queue pair: any queue pair could read the region by guessing its key.
  Result<std::unique_ptr<Channel>> Accept(const std::function<bool(std::string_view)>& admits);

  // What the devices have reported, for the log. A channel learns of its own failure by itself.
  std::vector<std::string> TakeDeviceEvents();

 private:
  struct Device {
    std::shared_ptr<ibv_pd> domain;
    verbs::Owned<ibv_mr> region;
    std::shared_ptr<SharedReceives> receives;  // Null if each connection has its own.
    bool failed = false;
  };

  Result<std::unique_ptr<Channel>> Establish(verbs::Owned<rdma_cm_id> id, uint8_t reads_wanted);

  std::vector<Device> devices_;
  verbs::ConnectionId listener_;
};

}  // namespace leasekv
