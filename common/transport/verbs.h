#pragma once

#include <infiniband/verbs.h>
#include <rdma/rdma_cma.h>

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/result.h"
#include "common/transport/endpoint.h"

// Owners for the objects of libibverbs and librdmacm, and their failures as Status.

namespace leasekv::verbs {

struct Deleter {
  void operator()(rdma_event_channel* events) const { rdma_destroy_event_channel(events); }
  void operator()(rdma_cm_id* id) const { rdma_destroy_id(id); }
  void operator()(ibv_context* device) const { ibv_close_device(device); }
  void operator()(ibv_pd* domain) const { ibv_dealloc_pd(domain); }
  void operator()(ibv_mr* region) const { ibv_dereg_mr(region); }
  void operator()(ibv_comp_channel* events) const { ibv_destroy_comp_channel(events); }
  void operator()(ibv_srq* queue) const { ibv_destroy_srq(queue); }
  void operator()(ibv_cq* queue) const { ibv_destroy_cq(queue); }
};

template <typename T>
using Owned = std::unique_ptr<T, Deleter>;

// A queue pair belongs to a connection id, but must be destroyed before its queues and memory.
struct QueuePairDeleter {
  void operator()(rdma_cm_id* id) const {
    rdma_disconnect(id);
    rdma_destroy_qp(id);
  }
};
using QueuePair = std::unique_ptr<rdma_cm_id, QueuePairDeleter>;

// Wraps the result of a call that returns null and sets errno.
template <typename T>
Result<Owned<T>> Own(T* object, std::string_view action) {
  if (object == nullptr) return SystemError(action);
  return Owned<T>(object);
}

// This host's RDMA devices, which librdmacm keeps open. Having none is an error.
Result<std::vector<ibv_context*>> Devices();

// Fails unless the device is of a kind that an RdmaChannel works on: InfiniBand or RoCE.
Status CheckKind(const ibv_device& device);

// The devices that pass CheckKind, or only the one called `name`. Having none is an error.
Result<std::vector<ibv_context*>> UsableDevices(const std::string& name = "");

inline std::string_view NameOf(const ibv_context* device) { return device->device->name; }
std::string NamesOf(std::span<ibv_context* const> devices);

// The NUMA node that the device is attached to, if the host has several.
std::optional<int> NumaNodeOf(const ibv_context& device);

Result<ibv_device_attr> QueryDevice(ibv_context* device);

struct Port {
  bool operator==(const Port&) const = default;

  ibv_context* device = nullptr;
  uint8_t number = 0;
};

// The link's rate in Gb/s, or zero if that is unknown.
double RateOf(const Port& port);

// The port that has one of this host's IP addresses. If there is none, its device is null.
Port PortAt(const Endpoint& address);

// A protection domain for a connection whose route is resolved.
//
// After fork, librdmacm goes on using the parent's open devices, through which the kernel lets no
// other process post. A child therefore opens the device again, and points `id` at that.
Result<std::shared_ptr<ibv_pd>> NewDomainFor(rdma_cm_id& id);
Result<std::shared_ptr<ibv_pd>> NewDomain(ibv_context* device);

// The channel does not block.
Result<Owned<rdma_event_channel>> NewEventChannel();
Result<Owned<rdma_cm_id>> NewId(rdma_event_channel* events);

// Both ends call it, the client before it resolves the route.
void ShortenAckTimeout(rdma_cm_id* id);

// A channel for connection events, and an id that reports to it.
struct ConnectionId {
  static Result<ConnectionId> Create();

  // Gives `id`, which came from a listener, a channel of its own.
  static Result<ConnectionId> Adopt(Owned<rdma_cm_id> id);

  Owned<rdma_event_channel> events;
  Owned<rdma_cm_id> id;
};

// A copy of a connection event. The original is acknowledged, so `id` may be destroyed.
struct Event {
  rdma_cm_event_type type;
  rdma_cm_id* id;
  std::string private_data;  // Padded with zeros.
  // From this end's view: the READs at a time that the peer will make, and that it can answer.
  uint8_t responder_resources;
  uint8_t initiator_depth;
};
std::optional<Event> NextEvent(rdma_event_channel* events);

// None if there is no limit, or the kernel exempts this thread from it.
std::optional<uint64_t> LockedMemoryLimit();

// Whether that limit is likely to allow this much.
bool MayPin(size_t bytes);

// The card may reorder its accesses to the memory, which doubles the bandwidth on some CPUs. That
// is safe, since no byte is used before its completion, and a seal holds for any order of a READ's
// bytes.
Result<Owned<ibv_mr>> Register(ibv_pd* domain, std::span<char> memory, int access);

}  // namespace leasekv::verbs
