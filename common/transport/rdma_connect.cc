#include "common/transport/rdma_connect.h"

#include <algorithm>

#include "common/bytes.h"
#include "common/transport/ruled_out.h"
#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv {
namespace {

constexpr uint8_t kRetries = 7;

// librdmacm chooses a device only by address, so this finds a local address on `device`.
Result<Endpoint> AddressOn(const ibv_context* device, int family) {
  for (const Endpoint& address : Endpoint::OfThisHost(family)) {
    if (verbs::PortAt(address).device == device) return address;
  }
  return Error(Code::kUnavailable, "the RDMA device ", verbs::NameOf(device),
               " has no IP address of the server's kind; give its interface one (see: rdma link)");
}

int MillisecondsLeft(Deadline& deadline) {
  return static_cast<int>(std::clamp<int64_t>(deadline.Remaining() / 1ms, 1, 60'000));
}

// Waits for the event that ends one step of connecting. `started` is what the step's call returned.
Result<verbs::Event> Complete(int started, const rdma_cm_id& id, rdma_cm_event_type wanted,
                              const Endpoint& server, Deadline& deadline) {
  const int error = errno;
  const auto fail = [&](Code code, std::string_view why) {
    return Error(code, "cannot reach ", server.ToString(), " by RDMA (", why,
                 "); the address must be routed through an active RDMA port (see: rdma link)");
  };
  if (started != 0) return fail(Code::kUnavailable, std::system_category().message(error));
  std::optional<verbs::Event> event;
  while (!event && AwaitEvent(id.channel->fd, POLLIN, deadline)) {
    event = verbs::NextEvent(id.channel);
    if (event && event->type == RDMA_CM_EVENT_ADDR_CHANGE) event.reset();  // Unrelated to any step.
  }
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

Result<verbs::ConnectionId> ResolveRdma(Endpoint server, Deadline& deadline,
                                        const RdmaPlacement& placement) {
  const Result<std::vector<ibv_context*>> devices = verbs::UsableDevices(placement.device);
  if (devices.status().code() == Code::kUnavailable) return RuledOut(devices.status());
  LEASEKV_RETURN_IF_ERROR(devices.status());
  LEASEKV_ASSIGN_OR_RETURN(verbs::ConnectionId connection, verbs::ConnectionId::Create());
  rdma_cm_id* id = connection.id.get();

  std::optional<Endpoint> source;
  if (!placement.device.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(source, AddressOn(devices->front(), server.address()->sa_family));
  }
  uint8_t traffic_class = placement.traffic_class;
  if (traffic_class != 0 &&
      rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_TOS, &traffic_class, 1) != 0) {
    return SystemError("set the RDMA traffic class");
  }
  const int started = rdma_resolve_addr(id, source ? source->address() : nullptr, server.address(),
                                        MillisecondsLeft(deadline));
  LEASEKV_RETURN_IF_ERROR(
      Complete(started, *id, RDMA_CM_EVENT_ADDR_RESOLVED, server, deadline).status());
  if (const Status kind = verbs::CheckKind(*id->verbs->device); !kind.ok()) return RuledOut(kind);
  return connection;
}

Result<std::unique_ptr<RdmaChannel>> ConnectRdma(Endpoint server, std::string_view ticket,
                                                 Deadline& deadline,
                                                 const RdmaPlacement& placement) {
  LEASEKV_ASSIGN_OR_RETURN(verbs::ConnectionId connection,
                           ResolveRdma(server, deadline, placement));
  rdma_cm_id* id = connection.id.get();
  const auto complete = [&](int started, rdma_cm_event_type wanted) {
    return Complete(started, *id, wanted, server, deadline);
  };
  verbs::ShortenAckTimeout(id);
  LEASEKV_RETURN_IF_ERROR(
      complete(rdma_resolve_route(id, MillisecondsLeft(deadline)), RDMA_CM_EVENT_ROUTE_RESOLVED)
          .status());

  LEASEKV_ASSIGN_OR_RETURN(const std::shared_ptr<RdmaDomain> domain, placement.domains->For(*id));
  LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr device, verbs::QueryDevice(id->verbs));
  Result<std::unique_ptr<RdmaChannel>> created =
      RdmaChannel::Create(std::move(connection), domain->get(),
                          {.client_domain = domain, .numa_node = placement.numa_node});
  if (!created.ok()) {
    // If only other connections have used up the locked-memory limit, a later attempt may succeed.
    return verbs::MayPin(RdmaChannel::kClientPinnedBytes) ? created.status()
                                                          : RuledOut(created.status());
  }
  std::unique_ptr<RdmaChannel> channel = std::move(*created);
  rdma_conn_param request{.private_data = ticket.data(),
                          .private_data_len = static_cast<uint8_t>(ticket.size()),
                          .responder_resources = RdmaReads::Depth(device.max_qp_rd_atom),
                          .initiator_depth = RdmaReads::Depth(device.max_qp_init_rd_atom),
                          .retry_count = kRetries};
  LEASEKV_ASSIGN_OR_RETURN(const verbs::Event accepted,
                           complete(rdma_connect(id, &request), RDMA_CM_EVENT_ESTABLISHED));
  std::string_view private_data = accepted.private_data;
  channel->set_remote(Take<RemoteRegion>(private_data).value_or(RemoteRegion{}));
  return channel;
}

}  // namespace leasekv
