#include "common/transport/verbs.h"

#include <sys/resource.h>

#include "common/fork.h"
#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv::verbs {
namespace {

Result<Owned<rdma_event_channel>> NewEventChannel() {
  Owned<rdma_event_channel> events(rdma_create_event_channel());
  if (!events) {
    const int error = errno;
    LEASEKV_RETURN_IF_ERROR(Devices().status());
    return SystemError("open /dev/infiniband/rdma_cm (try: modprobe rdma_ucm)", error);
  }
  SetNonBlocking(events->fd);
  return events;
}

// Made when librdmacm first opens the devices.
const ForkDetector& DevicesOpened() {
  static const ForkDetector detector;
  return detector;
}

}  // namespace

Result<std::vector<ibv_context*>> Devices() {
  int count = 0;
  const std::unique_ptr<ibv_context*, void (*)(ibv_context**)> list(rdma_get_devices(&count),
                                                                    rdma_free_devices);
  if (!list || count == 0) {
    return Error(Code::kUnavailable,
                 "this host has no RDMA device (ibv_devices lists them); load the card's driver "
                 "and rdma_ucm, or make a software device with deploy/setup-softroce.sh");
  }
  DevicesOpened();
  return std::vector<ibv_context*>(list.get(), list.get() + count);
}

Result<std::shared_ptr<ibv_pd>> NewDomain(ibv_context* device) {
  LEASEKV_ASSIGN_OR_RETURN(Owned<ibv_pd> domain,
                           Own(ibv_alloc_pd(device), "allocate a protection domain"));
  return std::shared_ptr<ibv_pd>(std::move(domain));
}

Result<std::shared_ptr<ibv_pd>> NewDomainFor(rdma_cm_id& id) {
  if (!DevicesOpened().forked()) return NewDomain(id.verbs);
  struct Reopened {
    Owned<ibv_context> device;
    std::shared_ptr<ibv_pd> domain;
  };
  const auto own = std::make_shared<Reopened>();
  LEASEKV_ASSIGN_OR_RETURN(
      own->device, Own(ibv_open_device(id.verbs->device), "open the RDMA device after fork"));
  LEASEKV_ASSIGN_OR_RETURN(own->domain, NewDomain(own->device.get()));
  id.verbs = own->device.get();
  return std::shared_ptr<ibv_pd>(own, own->domain.get());
}

Result<ConnectionId> ConnectionId::Create() {
  LEASEKV_ASSIGN_OR_RETURN(Owned<rdma_event_channel> events, NewEventChannel());
  rdma_cm_id* id = nullptr;
  if (rdma_create_id(events.get(), &id, nullptr, RDMA_PS_TCP) != 0) {
    return SystemError("create an RDMA connection id");
  }
  return ConnectionId{std::move(events), Owned<rdma_cm_id>(id)};
}

Result<ConnectionId> ConnectionId::Adopt(Owned<rdma_cm_id> id) {
  LEASEKV_ASSIGN_OR_RETURN(Owned<rdma_event_channel> events, NewEventChannel());
  if (rdma_migrate_id(id.get(), events.get()) != 0) return SystemError("adopt an RDMA connection");
  return ConnectionId{std::move(events), std::move(id)};
}

std::optional<Event> NextEvent(rdma_event_channel* events) {
  rdma_cm_event* raw = nullptr;
  if (rdma_get_cm_event(events, &raw) != 0) return std::nullopt;
  const rdma_conn_param& peer = raw->param.conn;
  Event event{raw->event, raw->id, {}, peer.responder_resources};
  if (peer.private_data != nullptr) {
    event.private_data.assign(static_cast<const char*>(peer.private_data), peer.private_data_len);
  }
  rdma_ack_cm_event(raw);
  return event;
}

bool MayPin(size_t bytes) {
  rlimit limit{};
  return geteuid() == 0 || (getrlimit(RLIMIT_MEMLOCK, &limit) == 0 && limit.rlim_cur >= bytes);
}

Result<Owned<ibv_mr>> Register(ibv_pd* domain, std::span<char> memory, int access) {
  Owned<ibv_mr> region(ibv_reg_mr(domain, memory.data(), memory.size(), access));
  if (region) return region;
  const int error = errno;
  const std::string action = StrCat("register ", FormatSize(memory.size()), " with ",
                                    ibv_get_device_name(domain->context->device));
  rlimit limit{};
  getrlimit(RLIMIT_MEMLOCK, &limit);
  if ((error != ENOMEM && error != EPERM) || limit.rlim_cur == RLIM_INFINITY) {
    return SystemError(action, error);
  }
  return Error(Code::kUnavailable, "cannot ", action, ": the locked-memory limit is ",
               FormatSize(limit.rlim_cur),
               "; raise it with 'ulimit -l unlimited', or LimitMEMLOCK=infinity under systemd");
}

}  // namespace leasekv::verbs
