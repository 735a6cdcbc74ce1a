#pragma once

#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/transport/rdma_channel.h"
#include "common/transport/rdma_port.h"

namespace leasekv {

// The server's end of setting up RdmaChannels.
class RdmaListener {
 public:
  struct Options {
    std::string only_device;                                     // If not empty.
    uint32_t receive_buffers = SharedReceives::kDefaultBuffers;  // For each device, or 0.
    bool pulls = false;  // Whether values may be READ from clients into the region.
    // Runs if the region is likely to be pinned, with the devices' NUMA node if they share one.
    std::function<void(std::optional<int>)> before_pinning;
  };

  // Registers `region`, which clients can only READ, with each device that has an address which
  // `endpoint` covers. Succeeds if at least one works. Other devices are set up when a client first
  // connects through them, since each registration counts against the locked-memory limit again.
  static Result<RdmaListener> Open(Endpoint endpoint, std::span<char> region,
                                   const Options& options);

  uint16_t port() const { return port_.number(); }
  std::string device_names() const;  // Of those that are set up.

  // An address on each device that is set up, except those with a slower link than another. A
  // host's management port can often do RDMA too, and would hold up whatever share of the traffic
  // it got.
  std::vector<Endpoint> addresses() const;

  // The errors of the devices that Open could not set up.
  const std::vector<Status>& passed_over() const { return passed_over_; }

  // Readable while Accept has work.
  int requests_descriptor() const { return port_.requests_descriptor(); }

  // Call TakeDeviceEvents when any of these becomes readable. Poll them edge-triggered, because the
  // descriptor of a removed device stays readable.
  std::vector<int> device_descriptors() const;

  // The next connection, or null if none waits. If `admits` refuses a request's ticket, it gets no
  // queue pair, since any queue pair could read the region by guessing its remote key.
  Result<std::unique_ptr<Channel>> Accept(const std::function<bool(std::string_view)>& admits);

  // The devices' events, as lines for the log. Each channel detects its own failure separately.
  std::vector<std::string> TakeDeviceEvents();

 private:
  struct Resources {
    std::shared_ptr<ibv_pd> domain;
    verbs::Owned<ibv_mr> region;
    std::shared_ptr<SharedReceives> receives;  // Null if each connection has its own.
  };
  struct Device {
    ibv_context* context;
    std::optional<Resources> resources;
    Status refusal;  // Why the last attempt to set it up failed.
    Instant next_attempt;
    bool failed = false;
  };

  RdmaListener(RdmaPort port, std::span<char> region, const Options& options)
      : region_(region),
        receive_buffers_(options.receive_buffers),
        pulls_(options.pulls),
        port_(std::move(port)) {}

  Status SetUp(Device& device);
  Result<Resources> ResourcesOn(ibv_context* context) const;
  Result<std::unique_ptr<Channel>> Establish(verbs::Owned<rdma_cm_id> id,
                                             const verbs::Event& request);

  std::span<char> region_;
  uint32_t receive_buffers_;
  bool pulls_;
  std::vector<Device> devices_;
  std::vector<Status> passed_over_;
  RdmaPort port_;
};

}  // namespace leasekv
