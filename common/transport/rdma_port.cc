#include "common/transport/rdma_port.h"

#include <netinet/in.h>
#include <sys/timerfd.h>

#include <algorithm>
#include <functional>

namespace leasekv {
namespace {

constexpr int kBacklog = 1024;

bool IsWildcard(const Endpoint& endpoint) {
  const std::string text = endpoint.WithPort(0).ToString();
  return text == "0.0.0.0:0" || text == "[::]:0";
}

}  // namespace

Result<RdmaPort> RdmaPort::Open(const Endpoint& endpoint, std::vector<ibv_context*> devices) {
  RdmaPort self;
  self.endpoint_ = endpoint;
  self.devices_ = std::move(devices);
  self.timer_ = Fd(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC));
  if (!self.timer_.valid()) return SystemError("create a timer");
  LEASEKV_ASSIGN_OR_RETURN(self.events_, verbs::NewEventChannel());

  const auto add = [&self](const Endpoint& address) {
    LEASEKV_ASSIGN_OR_RETURN(verbs::Owned<rdma_cm_id> id, self.Listen(address));
    self.endpoint_ = self.endpoint_.WithPort(ntohs(rdma_get_src_port(id.get())));
    self.bindings_.push_back({address.WithPort(self.number()), std::move(id)});
    return Status();
  };
  const Status listening = add(endpoint);
  // The kernel refuses a wildcard if any one device does, so then try each address separately.
  if (!listening.ok() && IsWildcard(endpoint)) {
    for (const Endpoint& address : self.CoveredAddresses())
      (void)add(address.WithPort(self.number()));
  }
  if (self.bindings_.empty()) return listening;
  return self;
}

std::vector<Endpoint> RdmaPort::CoveredAddresses() const {
  if (!IsWildcard(endpoint_)) return {endpoint_};
  std::vector<Endpoint> addresses = Endpoint::OfThisHost(AF_INET);
  if (endpoint_.address()->sa_family == AF_INET6) {
    for (const Endpoint& address : Endpoint::OfThisHost(AF_INET6)) addresses.push_back(address);
  }
  std::erase_if(addresses, std::mem_fn(&Endpoint::IsLoopback));
  return addresses;
}

std::optional<Endpoint> RdmaPort::AddressOn(const ibv_context* device) const {
  for (const Endpoint& address : CoveredAddresses()) {
    if (verbs::PortAt(address).device == device) return address;
  }
  return std::nullopt;
}

Result<verbs::Owned<rdma_cm_id>> RdmaPort::Listen(Endpoint address) const {
  const auto refusal = [&](int error) {
    return Error(Code::kUnavailable,
                 SystemError("listen for RDMA on " + address.ToString(), error).message(),
                 "; --bind the address of an RDMA interface (see: rdma link), with a free --port");
  };
  LEASEKV_ASSIGN_OR_RETURN(verbs::Owned<rdma_cm_id> id, verbs::NewId(events_.get()));
  if (rdma_bind_addr(id.get(), address.address()) != 0) return refusal(errno);
  if (id->verbs != nullptr && std::count(devices_.begin(), devices_.end(), id->verbs) == 0) {
    LEASEKV_RETURN_IF_ERROR(verbs::CheckKind(*id->verbs->device));
    return Error(Code::kInvalidArgument, address.ToString(), " is not on ",
                 verbs::NamesOf(devices_), "; --bind one of its addresses, or a wildcard");
  }
  if (rdma_listen(id.get(), kBacklog) != 0) return refusal(errno);
  return id;
}

Result<std::optional<verbs::Event>> RdmaPort::NextRequest() {
  std::optional<verbs::Event> event = verbs::NextEvent(events_.get());
  if (!event || event->type == RDMA_CM_EVENT_CONNECT_REQUEST) return event;
  if (event->type != RDMA_CM_EVENT_ADDR_CHANGE) {
    return Error(Code::kUnavailable, "the RDMA listener got ", rdma_event_str(event->type));
  }
  // A bond has failed over. Its address may move to another device a little later, with no further
  // event, so from now on check the addresses every second.
  const itimerspec every_second{.it_interval = {1, 0}, .it_value = {0, 100'000'000}};
  timerfd_settime(timer_.get(), 0, &every_second, nullptr);
  return std::nullopt;
}

// A bound id gets requests only through the port that had its address then, so rebind after a move.
std::vector<std::string> RdmaPort::FollowAddresses() {
  std::vector<std::string> reports;
  uint64_t ticks = 0;
  if (read(timer_.get(), &ticks, sizeof(ticks)) < 0) return reports;
  for (auto& [address, id] : bindings_) {
    const verbs::Port now = verbs::PortAt(address);
    if (now.device == nullptr || (id && now == verbs::Port{id->verbs, id->port_num})) continue;
    const bool was_listening = std::exchange(id, nullptr) != nullptr;
    if (Result<verbs::Owned<rdma_cm_id>> moved = Listen(address); moved.ok()) {
      id = std::move(*moved);
      reports.push_back(StrCat(address.ToString(), " has moved to ", verbs::NameOf(id->verbs)));
    } else if (was_listening) {
      reports.emplace_back(moved.status().message());
    }
  }
  return reports;
}

}  // namespace leasekv
