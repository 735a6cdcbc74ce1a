#include "server/server.h"

#include <glog/logging.h>

#include "common/secret.h"
#include "common/transport/socket.h"

namespace leasekv::server {

Result<std::unique_ptr<Server>> Server::Start(const ServerOptions& options, Clock& clock) {
  std::unique_ptr<Server> self(new Server);
  LEASEKV_RETURN_IF_ERROR(self->Listen(options));

  const Layout layout = Layout::For(options.memory_bytes, options.threads);
  LEASEKV_ASSIGN_OR_RETURN(self->region_, SharedMemory::Create("leasekv", layout.region_bytes(),
                                                               Mapping::Access::kRead));
  HugePager& pager = self->pager_.emplace(self->region_);
  LEASEKV_ASSIGN_OR_RETURN(const Secrets secrets, RandomSecret<Secrets>());
  Engine& engine =
      self->engine_.emplace(self->region_.mapping.data(), layout, secrets, options.engine, clock);

  Service& service = self->service_.emplace(engine);
  service.auth_token = options.auth_token;
  LEASEKV_ASSIGN_OR_RETURN(service.welcome.ticket, RandomSecret<proto::Ticket>());
  LEASEKV_ASSIGN_OR_RETURN(service.welcome.shm_id, RandomSecret<uint64_t>());
  LEASEKV_ASSIGN_OR_RETURN(self->listeners_.shm,
                           ListenLocal(proto::ShmSocketName(service.welcome.shm_id)));
  LEASEKV_RETURN_IF_ERROR(self->OfferRdma(options));
  pager.Follow();

  for (uint32_t i = 0; i < options.threads; ++i) {
    LEASEKV_ASSIGN_OR_RETURN(Poller poller, Poller::Create());
    self->workers_.push_back(std::make_unique<Worker>(service, std::move(poller)));
  }
  LEASEKV_ASSIGN_OR_RETURN(self->acceptor_,
                           Acceptor::Start(service, {self->listeners_, self->region_.file,
                                                     self->workers_, options.max_connections}));
  return self;
}

Status Server::Listen(const ServerOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints,
                           Endpoint::Resolve(options.listen));
  if (!endpoints.front().IsLoopback() && options.auth_token.empty() && !options.insecure) {
    return Error(Code::kInvalidArgument, "--bind=", Escape(options.listen.host),
                 " lets other hosts read and write every key; add --auth_token_file=FILE, or "
                 "--insecure if the network is trusted");
  }
  LEASEKV_ASSIGN_OR_RETURN(listeners_.tcp, ListenTcp(endpoints.front()));
  endpoint_ = Endpoint::LocalOf(listeners_.tcp);
  return {};
}

Status Server::OfferRdma(const ServerOptions& options) {
  if (options.rdma == RdmaMode::kOff) {
    service_->why_no_rdma = "it was started with --rdma=off";
    return {};
  }
  Result<RdmaListener> listener = RdmaListener::Open(
      endpoint_, region_.mapping.bytes(),
      {options.rdma_device, options.rdma_receive_buffers, [this] { pager_->MergeAll(); }});
  if (listener.ok()) {
    LOG(INFO) << "offering RDMA on " << listener->device_names();
    service_->welcome.rdma_port = listener->port();
    service_->welcome.rdma_traffic_class = options.rdma_traffic_class;
    listeners_.rdma = std::move(*listener);
    return {};
  }
  if (options.rdma == RdmaMode::kOn || !options.rdma_device.empty()) return listener.status();
  service_->why_no_rdma = listener.status().message();
  // Worth a warning only where the operator is likely to have expected RDMA.
  if (!endpoint_.IsLoopback() && verbs::Devices().ok()) {
    LOG(WARNING) << "not offering RDMA: " << service_->why_no_rdma;
  } else {
    LOG(INFO) << "not offering RDMA: " << service_->why_no_rdma;
  }
  return {};
}

}  // namespace leasekv::server
