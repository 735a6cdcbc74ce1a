#include "common/transport/rdma_listener.h"

#include <algorithm>
#include <set>

#include "common/transport/socket.h"

namespace leasekv {
namespace {

// When no shared buffer is free, the client's card tries again every 0.64 ms, without end.
constexpr uint8_t kShortRnrPause = 12;
constexpr uint8_t kRetryForEver = 7;

}  // namespace

Result<RdmaListener> RdmaListener::Open(Endpoint endpoint, std::span<char> region,
                                        const Options& options) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<ibv_context*> usable,
                           verbs::UsableDevices(options.only_device));
  // rdma_cm takes loopback to mean every device, which is not what the operator asked for.
  if (endpoint.IsLoopback()) {
    return Error(Code::kUnavailable,
                 "RDMA does not run on loopback; --bind the address of an RDMA interface");
  }
  LEASEKV_ASSIGN_OR_RETURN(RdmaPort port, RdmaPort::Open(endpoint, usable));
  RdmaListener self(std::move(port), region, options);
  const auto is_reached = [&](const ibv_context* device) {
    return self.port_.AddressOn(device).has_value();
  };
  const bool has_addresses = std::any_of(usable.begin(), usable.end(), is_reached);

  std::set<std::optional<int>> nodes;
  for (const ibv_context* device : usable) {
    if (is_reached(device)) nodes.insert(verbs::NumaNodeOf(*device));
  }
  if (verbs::MayPin(region.size()))
    options.before_pinning(nodes.size() == 1 ? *nodes.begin() : std::nullopt);
  bool one_works = false;
  for (ibv_context* context : usable) {
    SetNonBlocking(context->async_fd);
    Device& device = self.devices_.emplace_back(Device{context});
    // If no device has an address yet, set up just one, to check that the region can be registered.
    if (has_addresses ? !is_reached(context) : one_works) continue;
    Status status = self.SetUp(device);
    one_works |= status.ok();
    if (!status.ok()) self.passed_over_.push_back(std::move(status));
  }
  if (one_works) return self;
  if (!self.passed_over_.empty()) return self.passed_over_.front();
  return Error(Code::kUnavailable, "the addresses of ", verbs::NamesOf(usable),
               " changed while the server started; start it again");
}

// After a failure, waits nine times as long as it took, so retries use at most a tenth of the time.
Status RdmaListener::SetUp(Device& device) {
  if (device.resources) return {};
  const Instant start = SystemClock().Now();
  if (start < device.next_attempt) return device.refusal;
  Result<Resources> resources = ResourcesOn(device.context);
  if (resources.ok()) {
    device.resources = std::move(*resources);
    return {};
  }
  device.next_attempt = start + 10 * (SystemClock().Now() - start);
  const std::string others = device_names();
  const bool shares_limit = !others.empty() && verbs::LockedMemoryLimit();
  device.refusal =
      Error(Code::kUnavailable, verbs::NameOf(device.context), ": ", resources.status().message(),
            shares_limit ? StrCat(". Each device counts --memory against the limit, and it serves ",
                                  others, " already; --rdma_device chooses one")
                         : "");
  return device.refusal;
}

Result<RdmaListener::Resources> RdmaListener::ResourcesOn(ibv_context* context) const {
  Resources made;
  LEASEKV_ASSIGN_OR_RETURN(made.domain, verbs::NewDomain(context));
  const int access = IBV_ACCESS_REMOTE_READ | (pulls_ ? IBV_ACCESS_LOCAL_WRITE : 0);
  LEASEKV_ASSIGN_OR_RETURN(made.region, verbs::Register(made.domain.get(), region_, access));
  LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr limits, verbs::QueryDevice(context));
  if (receive_buffers_ > 0 && SharedReceives::WorkOn(limits)) {
    const uint32_t buffers = std::min<uint32_t>(receive_buffers_, limits.max_srq_wr);
    LEASEKV_ASSIGN_OR_RETURN(made.receives, SharedReceives::Create(made.domain, buffers));
  }
  return made;
}

std::string RdmaListener::device_names() const {
  std::vector<ibv_context*> ready;
  for (const Device& device : devices_) {
    if (device.resources) ready.push_back(device.context);
  }
  return verbs::NamesOf(ready);
}

std::vector<Endpoint> RdmaListener::addresses() const {
  std::vector<Endpoint> found;
  double best_rate = 0;
  for (const Device& device : devices_) {
    const std::optional<Endpoint> address = port_.AddressOn(device.context);
    const verbs::Port place = address && device.resources ? verbs::PortAt(*address) : verbs::Port();
    if (!address || place.device == nullptr) continue;
    const double rate = verbs::RateOf(place);
    if (rate > best_rate) found.clear();
    best_rate = std::max(best_rate, rate);
    if (rate == best_rate) found.push_back(address->WithPort(port()));
  }
  return found;
}

std::vector<int> RdmaListener::device_descriptors() const {
  std::vector<int> fds = {port_.timer_descriptor()};
  for (const Device& device : devices_) fds.push_back(device.context->async_fd);
  return fds;
}

Result<std::unique_ptr<Channel>> RdmaListener::Accept(
    const std::function<bool(std::string_view)>& admits) {
  LEASEKV_ASSIGN_OR_RETURN(const std::optional<verbs::Event> event, port_.NextRequest());
  if (!event) return nullptr;
  verbs::Owned<rdma_cm_id> id(event->id);
  if (!admits(event->private_data)) {
    rdma_reject(id.get(), nullptr, 0);
    return nullptr;
  }
  return Establish(std::move(id), *event);
}

Result<std::unique_ptr<Channel>> RdmaListener::Establish(verbs::Owned<rdma_cm_id> id,
                                                         const verbs::Event& request) {
  const auto device = std::find_if(devices_.begin(), devices_.end(), [&](const Device& known) {
    return known.context == id->verbs && !known.failed;
  });
  if (device == devices_.end()) {
    LEASEKV_RETURN_IF_ERROR(verbs::CheckKind(*id->verbs->device));
    return Error(Code::kUnavailable,
                 "a client came by an RDMA device that is new, has failed, or that --rdma_device "
                 "leaves out; restart the server to use it");
  }
  LEASEKV_RETURN_IF_ERROR(SetUp(*device));
  const Resources& resources = *device->resources;
  verbs::ShortenAckTimeout(id.get());
  LEASEKV_ASSIGN_OR_RETURN(const ibv_device_attr limits, verbs::QueryDevice(id->verbs));
  LEASEKV_ASSIGN_OR_RETURN(verbs::ConnectionId connection,
                           verbs::ConnectionId::Adopt(std::move(id)));
  const ibv_mr& region = *resources.region;
  const uint8_t pull_depth =
      pulls_ ? std::min(request.initiator_depth, RdmaReads::Depth(limits.max_qp_init_rd_atom)) : 0;
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<RdmaChannel> channel,
                           RdmaChannel::Create(std::move(connection), resources.domain,
                                               {.pull_region = pull_depth > 0 ? &region : nullptr,
                                                .shared_receives = resources.receives}));
  const RemoteRegion offer{reinterpret_cast<uintptr_t>(region.addr), region.length, region.rkey,
                           pull_depth > 0 ? RemoteRegion::kOwnerPulls : 0};
  rdma_conn_param answer{.private_data = &offer,
                         .private_data_len = sizeof(offer),
                         .responder_resources = std::min(request.responder_resources,
                                                         RdmaReads::Depth(limits.max_qp_rd_atom)),
                         .initiator_depth = pull_depth,
                         .rnr_retry_count = kRetryForEver};
  if (rdma_accept(channel->id(), &answer) != 0) return SystemError("accept an RDMA connection");
  // If this is refused, a sender that finds no buffer pauses for the default, 655 ms.
  ibv_qp_attr pause{.min_rnr_timer = kShortRnrPause};
  ibv_modify_qp(channel->id()->qp, &pause, IBV_QP_MIN_RNR_TIMER);
  return channel;
}

std::vector<std::string> RdmaListener::TakeDeviceEvents() {
  std::vector<std::string> reports = port_.FollowAddresses();
  for (Device& device : devices_) {
    ibv_context* context = device.context;
    const std::string_view name = verbs::NameOf(context);
    bool fatal = false;
    ibv_async_event event{};
    for (errno = 0; ibv_get_async_event(context, &event) == 0; errno = 0) {
      if (event.event_type == IBV_EVENT_QP_LAST_WQE_REACHED) {
        RdmaChannel::OnLastReceive(*event.element.qp);
      } else if (device.resources) {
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
