#include "common/transport/rdma_connect.h"

#include <arpa/inet.h>

#include <algorithm>

#include "common/bytes.h"
#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv {
namespace {

// A lost packet is sent again after 4.096 us x 2^16 = 268 ms, seven times. The default is 2.1 s.
constexpr uint8_t kAckTimeoutExponent = 16;
constexpr uint8_t kRetries = 7;
// When no shared buffer is free, the client's card tries again every 0.64 ms, without end.
constexpr uint8_t kShortRnrPause = 12;
constexpr uint8_t kRetryForEver = 7;
constexpr int kBacklog = 1024;

void ShortenAckTimeout(rdma_cm_id* id) {
  uint8_t exponent = kAckTimeoutExponent;
  // Kernels before 5.1 refuse this, and the default still works.
  rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &exponent, sizeof(exponent));
}

Result<ibv_device_attr> QueryDevice(ibv_context* device) {
  ibv_device_attr attributes{};
  const int error = ibv_query_device(device, &attributes);
  if (error != 0) return SystemError("query the RDMA device", error);
  return attributes;
}

Result<ibv_context*> DeviceNamed(const std::string& name) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<ibv_context*> devices, verbs::Devices());
  std::string names;
  for (ibv_context* device : devices) {
    if (ibv_get_device_name(device->device) == name) return device;
    names += StrCat(names.empty() ? "" : ", ", ibv_get_device_name(device->device));
  }
  return Error(Code::kInvalidArgument, "there is no RDMA device ", Quote(name), "; this host has ",
               names);
}

// librdmacm chooses a device only by address, so this finds one that leads to the named device.
Result<Endpoint> AddressOn(const std::string& name, int family) {
  LEASEKV_ASSIGN_OR_RETURN(const ibv_context* device, DeviceNamed(name));
  for (Endpoint address : Endpoint::OfThisHost(family)) {
    LEASEKV_ASSIGN_OR_RETURN(const verbs::ConnectionId probe, verbs::ConnectionId::Create());
    if (!address.IsLoopback() && rdma_bind_addr(probe.id.get(), address.address()) == 0 &&
        probe.id->verbs == device)
      return address;
  }
  return Error(Code::kUnavailable, "the RDMA device ", name,
               " has no IP address of the server's kind; give its interface one (see: rdma link)");
}

// The event that ends one step of connecting. `started` is what the step's call returned.
Result<verbs::Event> Complete(int started, rdma_event_channel* events, rdma_cm_event_type wanted,
                              const Endpoint& server, Deadline& deadline) {
  const int error = errno;
  const auto fail = [&](Code code, std::string_view why) {
    return Error(code, "cannot reach ", server.ToString(), " by RDMA (", why,
                 "); the address must be routed through an active RDMA port (see: rdma link)");
  };
  if (started != 0) return fail(Code::kUnavailable, std::system_category().message(error));
  std::optional<verbs::Event> event;
  if (AwaitEvent(events->fd, POLLIN, deadline)) event = verbs::NextEvent(events);
  if (!event) {
    return fail(Code::kDeadlineExceeded, "no answer within " + FormatDuration(deadline.timeout()));
  }
  if (event->type == RDMA_CM_EVENT_REJECTED) {
    return Error(Code::kUnavailable, server.ToString(),
                 " refused the RDMA connection; see its log");
  }
  if (event->type != wanted) return fail(Code::kUnavailable, rdma_event_str(event->type));
  return *event;
}

}  // namespace

Result<std::unique_ptr<RdmaChannel>> ConnectRdma(Endpoint server, std::string_view ticket,
                                                 Deadline& deadline,
                                                 const RdmaPlacement& placement) {
  LEASEKV_RETURN_IF_ERROR(verbs::Devices().status());
  LEASEKV_ASSIGN_OR_RETURN(verbs::ConnectionId connection, verbs::ConnectionId::Create());
  rdma_cm_id* id = connection.id.get();
  const auto complete = [&](int started, rdma_cm_event_type wanted) {
    return Complete(started, id->channel, wanted, server, deadline);
  };
  const int timeout_ms =
      static_cast<int>(std::clamp<int64_t>(deadline.Remaining() / 1ms, 1, 60'000));

  std::optional<Endpoint> source;
  if (!placement.device.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(source, AddressOn(placement.device, server.address()->sa_family));
  }
  uint8_t traffic_class = placement.traffic_class;
  if (traffic_class != 0 &&
      rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &traffic_class, 1) != 0) {
    return SystemError("set the RDMA traffic class");
  }
  LEASEKV_RETURN_IF_ERROR(complete(rdma_resolve_addr(id, source ? source->address() : nullptr,
                                                     server.address(), timeout_ms),
                                   RDMA_CM_EVENT_ADDR_RESOLVED)
                              .status());
  ShortenAckTimeout(id);
  LEASEKV_RETURN_IF_ERROR(
      complete(rdma_resolve_route(id, timeout_ms), RDMA_CM_EVENT_ROUTE_RESOLVED).status());

  LEASEKV_ASSIGN_OR_RETURN(std::shared_ptr<ibv_pd> domain, verbs::NewDomainFor(*id));
  LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr device, QueryDevice(id->verbs));
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<RdmaChannel> channel,
                           RdmaChannel::Create(std::move(connection), std::move(domain),
                                               {.reads = true, .numa_node = placement.numa_node}));
  rdma_conn_param request{.private_data = ticket.data(),
                          .private_data_len = static_cast<uint8_t>(ticket.size()),
                          .initiator_depth = static_cast<uint8_t>(
                              std::min<int>(device.max_qp_init_rd_atom, RdmaChannel::kMaxReads)),
                          .retry_count = kRetries};
  LEASEKV_ASSIGN_OR_RETURN(const verbs::Event accepted,
                           complete(rdma_connect(id, &request), RDMA_CM_EVENT_ESTABLISHED));
  std::string_view private_data = accepted.private_data;
  channel->set_remote(Take<RemoteRegion>(private_data).value_or(RemoteRegion{}));
  return channel;
}

Result<RdmaListener> RdmaListener::Open(Endpoint endpoint, std::span<char> region,
                                        const Options& options) {
  const std::string& only_device = options.only_device;
  LEASEKV_ASSIGN_OR_RETURN(std::vector<ibv_context*> devices, verbs::Devices());
  // rdma_cm takes loopback to mean every device, which is not what the operator asked for.
  if (endpoint.IsLoopback()) {
    return Error(Code::kUnavailable,
                 "RDMA does not run on loopback; --bind the address of an RDMA interface");
  }
  RdmaListener self;
  LEASEKV_ASSIGN_OR_RETURN(self.listener_, verbs::ConnectionId::Create());
  rdma_cm_id* id = self.listener_.id.get();
  if (rdma_bind_addr(id, endpoint.address()) != 0 || rdma_listen(id, kBacklog) != 0) {
    const int error = errno;
    return Error(Code::kUnavailable,
                 SystemError("listen for RDMA on " + endpoint.ToString(), error).message(),
                 "; --bind the address of an RDMA interface (see: rdma link), with a free --port");
  }
  if (id->verbs != nullptr) devices = {id->verbs};
  if (!only_device.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(ibv_context * named, DeviceNamed(only_device));
    if (id->verbs != nullptr && id->verbs != named) {
      return Error(Code::kInvalidArgument, endpoint.ToString(), " is not on ", only_device,
                   "; --bind one of its addresses, or a wildcard");
    }
    devices = {named};
  }
  if (verbs::MayPin(region.size())) options.before_pinning();
  for (ibv_context* context : devices) {
    Device device;
    LEASEKV_ASSIGN_OR_RETURN(device.domain, verbs::NewDomain(context));
    LEASEKV_ASSIGN_OR_RETURN(device.region,
                             verbs::Register(device.domain.get(), region, IBV_ACCESS_REMOTE_READ));
    LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr limits, QueryDevice(context));
    if (options.receive_buffers > 0 && SharedReceives::WorkOn(limits)) {
      const uint32_t buffers = std::min<uint32_t>(options.receive_buffers, limits.max_srq_wr);
      LEASEKV_ASSIGN_OR_RETURN(device.receives, SharedReceives::Create(device.domain, buffers));
    }
    SetNonBlocking(context->async_fd);
    self.devices_.push_back(std::move(device));
  }
  return self;
}

uint16_t RdmaListener::port() const { return ntohs(rdma_get_src_port(listener_.id.get())); }

std::string RdmaListener::device_names() const {
  std::string names;
  for (const Device& device : devices_) {
    names += StrCat(names.empty() ? "" : ", ", ibv_get_device_name(device.domain->context->device));
  }
  return names;
}

std::vector<int> RdmaListener::device_descriptors() const {
  std::vector<int> fds;
  fds.reserve(devices_.size());
  for (const Device& device : devices_) fds.push_back(device.domain->context->async_fd);
  return fds;
}

Result<std::unique_ptr<Channel>> RdmaListener::Accept(
    const std::function<bool(std::string_view)>& admits) {
  const std::optional<verbs::Event> event = verbs::NextEvent(listener_.events.get());
  if (!event) return nullptr;
  if (event->type != RDMA_CM_EVENT_CONNECT_REQUEST) {
    return Error(Code::kUnavailable, "the RDMA listener got ", rdma_event_str(event->type));
  }
  verbs::Owned<rdma_cm_id> id(event->id);
  if (!admits(event->private_data)) {
    rdma_reject(id.get(), nullptr, 0);
    return nullptr;
  }
  return Establish(std::move(id), event->responder_resources);
}

Result<std::unique_ptr<Channel>> RdmaListener::Establish(verbs::Owned<rdma_cm_id> id,
                                                         uint8_t reads_wanted) {
  const auto device = std::find_if(devices_.begin(), devices_.end(), [&](const Device& known) {
    return known.domain->context == id->verbs && !known.failed;
  });
  if (device == devices_.end()) {
    return Error(Code::kUnavailable,
                 "a client came by an RDMA device that is new, has failed, or that --rdma_device "
                 "leaves out; "
                 "restart the server to use it");
  }
  ShortenAckTimeout(id.get());
  LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr limits, QueryDevice(id->verbs));
  LEASEKV_ASSIGN_OR_RETURN(verbs::ConnectionId connection,
                           verbs::ConnectionId::Adopt(std::move(id)));
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<RdmaChannel> channel,
                           RdmaChannel::Create(std::move(connection), device->domain,
                                               {.shared_receives = device->receives}));
  const ibv_mr& region = *device->region;
  const RemoteRegion offer{reinterpret_cast<uintptr_t>(region.addr), region.length, region.rkey};
  rdma_conn_param answer{.private_data = &offer,
                         .private_data_len = sizeof(offer),
                         .responder_resources = static_cast<uint8_t>(
                             std::min<int>(reads_wanted, limits.max_qp_rd_atom)),
                         .rnr_retry_count = kRetryForEver};
  if (rdma_accept(channel->id(), &answer) != 0) return SystemError("accept an RDMA connection");
  // If this is refused, a sender that finds no buffer pauses for the default, 655 ms.
  ibv_qp_attr pause{.min_rnr_timer = kShortRnrPause};
  ibv_modify_qp(channel->id()->qp, &pause, IBV_QP_MIN_RNR_TIMER);
  return channel;
}

std::vector<std::string> RdmaListener::TakeDeviceEvents() {
  std::vector<std::string> reports;
  for (Device& device : devices_) {
    ibv_context* context = device.domain->context;
    const std::string_view name = ibv_get_device_name(context->device);
    bool fatal = false;
    ibv_async_event event{};
    for (errno = 0; ibv_get_async_event(context, &event) == 0; errno = 0) {
      if (event.event_type == IBV_EVENT_QP_LAST_WQE_REACHED) {
        RdmaChannel::OnLastReceive(*event.element.qp);
      } else {
        reports.push_back(StrCat(name, ": ", ibv_event_type_str(event.event_type)));
      }
      fatal |= event.event_type == IBV_EVENT_DEVICE_FATAL || event.event_type == IBV_EVENT_SRQ_ERR;
      ibv_ack_async_event(&event);
    }
    if ((fatal || errno == EIO) && !std::exchange(device.failed, true))
      reports.push_back(
          StrCat(name, " has failed or was reset; restart the server to use it again"));
  }
  return reports;
}

}  // namespace leasekv
