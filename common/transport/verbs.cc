#include "common/transport/verbs.h"

#include <sys/mman.h>
#include <sys/resource.h>

#include <fstream>

#include "common/fork.h"
#include "common/mapping.h"
#include "common/transport/socket.h"
#include "common/units.h"

namespace leasekv::verbs {
namespace {

// Created when librdmacm first opens the devices, so it detects any fork since then.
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

Status CheckKind(const ibv_device& device) {
  if (device.transport_type == IBV_TRANSPORT_IB) return {};
  return Error(Code::kUnavailable, std::string_view(device.name),
               device.transport_type == IBV_TRANSPORT_IWARP
                   ? " is an iWARP device, and iWARP has no SEND with immediate data"
                   : " is a device with no reliable connections, such as EFA or usNIC",
               "; use InfiniBand or RoCE, or the tcp transport");
}

Result<std::vector<ibv_context*>> UsableDevices(const std::string& name) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<ibv_context*> devices, Devices());
  std::vector<ibv_context*> usable;
  Status why_none = Error(Code::kInvalidArgument, "there is no RDMA device ", Quote(name),
                          "; this host has ", NamesOf(devices));
  for (ibv_context* device : devices) {
    if (!name.empty() && NameOf(device) != name) continue;
    if (Status kind = CheckKind(*device->device); kind.ok()) {
      usable.push_back(device);
    } else {
      why_none = std::move(kind);
    }
  }
  if (usable.empty()) return why_none;
  return usable;
}

std::string NamesOf(std::span<ibv_context* const> devices) {
  std::string names;
  for (const ibv_context* device : devices)
    names += StrCat(names.empty() ? "" : ", ", NameOf(device));
  return names;
}

std::optional<int> NumaNodeOf(const ibv_context& device) {
  int node = -1;
  std::ifstream(StrCat(std::string_view(device.device->ibdev_path), "/device/numa_node")) >> node;
  return node >= 0 ? std::optional(node) : std::nullopt;
}

Result<ibv_device_attr> QueryDevice(ibv_context* device) {
  ibv_device_attr attributes{};
  const int error = ibv_query_device(device, &attributes);
  if (error != 0) return SystemError("query the RDMA device", error);
  return attributes;
}

double RateOf(const Port& port) {
  double rate = 0;
  std::ifstream(StrCat(std::string_view(port.device->device->ibdev_path), "/ports/",
                       int{port.number}, "/rate")) >>
      rate;
  return rate;
}

Port PortAt(const Endpoint& address) {
  // rdma_cm takes loopback to mean every device.
  if (address.IsLoopback()) return {};
  const Result<ConnectionId> probe = ConnectionId::Create();
  if (!probe.ok() || rdma_bind_addr(probe->id.get(), address.WithPort(0).address()) != 0) return {};
  return {probe->id->verbs, probe->id->port_num};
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

Result<Owned<rdma_cm_id>> NewId(rdma_event_channel* events) {
  rdma_cm_id* id = nullptr;
  if (rdma_create_id(events, &id, nullptr, RDMA_PS_TCP) != 0) {
    return SystemError("create an RDMA connection id");
  }
  return Owned<rdma_cm_id>(id);
}

void ShortenAckTimeout(rdma_cm_id* id) {
  // A lost packet is sent again after 4.096 us x 2^16 = 268 ms. The default is 2.1 s.
  uint8_t exponent = 16;
  // Kernels before 5.1 refuse this, and the default still works.
  rdma_set_option(id, RDMA_OPTION_ID, RDMA_OPTION_ID_ACK_TIMEOUT, &exponent, sizeof(exponent));
}

Result<ConnectionId> ConnectionId::Create() {
  LEASEKV_ASSIGN_OR_RETURN(Owned<rdma_event_channel> events, NewEventChannel());
  LEASEKV_ASSIGN_OR_RETURN(Owned<rdma_cm_id> id, NewId(events.get()));
  return ConnectionId{std::move(events), std::move(id)};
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
  Event event{raw->event, raw->id, {}, peer.responder_resources, peer.initiator_depth};
  if (peer.private_data != nullptr) {
    event.private_data.assign(static_cast<const char*>(peer.private_data), peer.private_data_len);
  }
  rdma_ack_cm_event(raw);
  return event;
}

// The exemption needs CAP_IPC_LOCK in the host's own user namespace, which neither the user id nor
// capget reveals. The same rule governs locked mappings, so try one that exceeds the limit. With
// PROT_NONE it takes no memory.
std::optional<uint64_t> LockedMemoryLimit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_MEMLOCK, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY)
    return std::nullopt;
  const size_t too_much = limit.rlim_cur + PageBytes();
  void* probe = mmap(nullptr, too_much, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_LOCKED, -1, 0);
  if (probe == MAP_FAILED) return limit.rlim_cur;
  munmap(probe, too_much);
  return std::nullopt;
}

// The kernel counts whole pages.
bool MayPin(size_t bytes) {
  const std::optional<uint64_t> limit = LockedMemoryLimit();
  return !limit || bytes <= *limit / PageBytes() * PageBytes();
}

Result<Owned<ibv_mr>> Register(ibv_pd* domain, std::span<char> memory, int access) {
  Owned<ibv_mr> region(
      ibv_reg_mr(domain, memory.data(), memory.size(), access | IBV_ACCESS_RELAXED_ORDERING));
  if (region) return region;
  const int error = errno;
  const std::string action =
      StrCat("register ", FormatSize(memory.size()), " with ", NameOf(domain->context));
  const std::optional<uint64_t> limit = LockedMemoryLimit();
  if ((error != ENOMEM && error != EPERM) || !limit) return SystemError(action, error);
  return Error(Code::kUnavailable, "cannot ", action, ": the locked-memory limit is ",
               FormatSize(*limit),
               "; raise it with 'ulimit -l unlimited', LimitMEMLOCK=infinity under systemd, or "
               "--ulimit memlock=-1 for a container");
}

}  // namespace leasekv::verbs
