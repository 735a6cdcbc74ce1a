#include "server/server.h"

#include <glog/logging.h>

#include "common/program/flags.h"
#include "common/secret.h"
#include "common/transport/socket.h"
#include "proto/greeting.h"
#include "server/cache_list.h"
#include "server/cluster/node.h"
#include "server/disk_cache/ring_file.h"
#include "server/durable/list_file.h"
#include "server/durable/threaded_disk.h"
#include "server/trust_marker.h"

namespace leasekv::server {
namespace {

// A card translates addresses with huge pages only if the whole region consists of them.
size_t MappedBytes(const Layout& layout) {
  constexpr size_t kUnit = 2 * kMiB;
  const size_t bytes = layout.region_bytes();
  return bytes < kUnit ? bytes : (bytes + kUnit - 1) / kUnit * kUnit;
}

}  // namespace

Server::Server() = default;
Server::~Server() = default;

Result<std::unique_ptr<Server>> Server::Start(const ServerOptions& options, Clock& clock) {
  std::unique_ptr<Server> self(new Server);
  LEASEKV_RETURN_IF_ERROR(self->Listen(options));

  const Layout layout = Layout::For(options.memory_bytes, options.threads);
  LEASEKV_ASSIGN_OR_RETURN(
      self->region_, SharedMemory::Create("leasekv", MappedBytes(layout), Mapping::Access::kRead));
  HugePager& pager = self->pager_.emplace(self->region_);
  LEASEKV_RETURN_IF_ERROR(self->StartEngine(options, layout, clock));

  self->cleaner_.emplace(*self->engine_);
  Service& service = self->service_.emplace(*self->engine_);
  service.threads = options.threads;
  service.busy_poll = options.busy_poll;
  LEASEKV_RETURN_IF_ERROR(self->SetTokens(options.tokens));
  LEASEKV_ASSIGN_OR_RETURN(service.welcome.shm_id, RandomSecret<uint64_t>());
  LEASEKV_ASSIGN_OR_RETURN(self->listeners_.shm,
                           ListenLocal(proto::ShmSocketName(service.welcome.shm_id)));
  LEASEKV_RETURN_IF_ERROR(self->OfferRdma(options));
  pager.Follow();
  // All that a flag can make fail comes before the join, which sets shards moving.
  Fd metrics_listener;
  if (options.metrics_port) {
    LEASEKV_ASSIGN_OR_RETURN(
        metrics_listener,
        ListenTcp(self->endpoint_.WithPort(*options.metrics_port), "--metrics_port"));
  }
  if (options.cluster) LEASEKV_RETURN_IF_ERROR(self->JoinCluster(options));

  for (uint32_t i = 0; i < options.threads; ++i) {
    LEASEKV_ASSIGN_OR_RETURN(
        std::unique_ptr<Worker> worker,
        Worker::Start(service, self->node_ ? &self->node_->members() : nullptr));
    self->workers_.push_back(std::move(worker));
  }
  LEASEKV_ASSIGN_OR_RETURN(self->acceptor_,
                           Acceptor::Start(service, {self->listeners_, self->region_.file,
                                                     self->workers_, options.max_connections}));
  if (metrics_listener.valid())
    LEASEKV_RETURN_IF_ERROR(self->OfferMetrics(std::move(metrics_listener)));
  return self;
}

// The silence starts once the directory is locked, and passes while the database opens.
Status Server::StartEngine(const ServerOptions& options, const Layout& layout, Clock& clock) {
  std::optional<BackupFolder> backups;
  std::optional<DataDirectory> directory;
  if (options.disk && !options.disk->backup_dir.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(
        backups, ForFlag("backup_dir",
                         BackupFolder::Open(options.disk->backup_dir, options.disk->data_dir)));
  }
  if (options.disk) {
    LEASEKV_ASSIGN_OR_RETURN(directory,
                             ForFlag("data_dir", DataDirectory::Lock(options.disk->data_dir)));
  }
  LEASEKV_ASSIGN_OR_RETURN(const Secrets secrets, RandomSecret<Secrets>());
  EngineOptions engine_options = options.engine;
  engine_options.before_upload = std::bind_front(&HugePager::Expect, &*pager_);
  engine_.emplace(region_.mapping.data(), layout, secrets, engine_options, clock);
  const TrustMarker marker(TrustMarker::kFolder, endpoint_.port(),
                           directory ? directory->path() : std::filesystem::path());
  Succession succession{.version_origin = std::chrono::system_clock::now().time_since_epoch() -
                                          engine_->Now().time_since_epoch(),
                        .silence = std::min(marker.FormerTrustLeft(), options.engine.trust_term),
                        .record_trust = [marker](Duration left) { marker.Record(left); }};
  if (succession.silence > 0ns) succession.silence += engine_->Now().time_since_epoch();
  if (const std::optional<DiskCacheOptions>& cache = options.disk_cache) {
    LEASEKV_ASSIGN_OR_RETURN(cache_device_,
                             ForFlag("cache_dir", RingFile::Create(cache->folder, cache->bytes)));
    engine_->EvictTo(*cache_device_);
  }
  if (!directory) {
    if (!options.cluster) KeepCacheList(engine_->list(), TrustMarker::kFolder, endpoint_);
    engine_->Succeed(std::move(succession));
    return {};
  }

  LOG(INFO) << (directory->is_new() ? "making a store in " : "opening the store in ")
            << Escape(directory->path().string());
  const std::filesystem::path list_file = directory->path() / kListFile;
  LEASEKV_ASSIGN_OR_RETURN(ListMembership::Assignment list,
                           ForFlag("data_dir", ReadListFile(list_file)));
  engine_->list().Restore(std::move(list), std::bind_front(WriteListFile, list_file));
  const auto now = [this] { return engine_->Now(); };
  LEASEKV_ASSIGN_OR_RETURN(
      std::unique_ptr<Database> database,
      ForFlag("data_dir", Database::Open(std::move(*directory), *options.disk, now)));
  // The former server may have run on another host, for up to a tick after its last reading.
  const Duration tick = options.engine.trust_term / 2;
  if (const std::optional<Duration> downtime = database->downtime())
    succession.silence = std::max(succession.silence, tick + options.engine.trust_term - *downtime);
  succession.version_origin = database->clock_at_start();
  engine_->Succeed(std::move(succession));
  disk_ = std::make_unique<ThreadedDisk>(std::move(database), std::move(backups), tick);
  engine_->KeepOn(*disk_);
  return {};
}

// The address is numeric, so that no member waits for a name to be looked up.
Status Server::JoinCluster(const ServerOptions& options) {
  Endpoint advertised = endpoint_;
  if (!options.cluster->advertise.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(
        const std::vector<Endpoint> found,
        ForFlag("advertise", Endpoint::Resolve(options.cluster->advertise, endpoint_.port())));
    advertised = found.front();
  }
  const std::string address = advertised.ToString();
  if (address.starts_with("0.0.0.0:") || address.starts_with("[::]:")) {
    return Error(Code::kInvalidArgument, "others cannot reach this server at ", address,
                 "; add --advertise=HOST, or --bind one address");
  }
  const cluster::Member self{.address = address, .weight = options.memory_bytes};
  LEASEKV_ASSIGN_OR_RETURN(node_, Node::Join(*options.cluster, self, *engine_, service_->access));
  service_->welcome.cluster_id = proto::ClusterId(node_->full_name());
  return {};
}

void Server::LeaveCluster(const Deadline::Cancelled& interrupted) {
  if (node_) node_->Leave(interrupted);
}

Status Server::SetTokens(const Tokens& tokens) { return service_->access.SetTokens(tokens); }

Status Server::Failure() const { return node_ ? node_->membership().failure() : Status(); }

Status Server::Health() const {
  constexpr Duration kStuckAfter = 5s;
  const ServerTime now = engine_->Now();
  if (const Ownership* ownership = engine_->ownership()) {
    if (const Status lapsed = ownership->CheckAuthority(now); !lapsed.ok())
      return Error(Code::kUnavailable, lapsed.message());
  }
  if (engine_->TrustTermAt(now) == 0ns) return Error(Code::kUnavailable, "starting; requests wait");
  for (const auto& worker : workers_) {
    if (const Duration since = now - worker->last_sweep(); since > kStuckAfter) {
      return Error(Code::kUnavailable, "a worker thread has been stuck for ",
                   FormatDuration(since));
    }
  }
  return {};
}

Status Server::Listen(const ServerOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints,
                           Endpoint::Resolve(options.listen));
  if (!endpoints.front().IsLoopback() && options.tokens.users.empty() && !options.insecure) {
    return Error(Code::kInvalidArgument, "--bind=", Escape(options.listen.host),
                 " lets other hosts read and write every key; add --auth_token_file=FILE, or "
                 "--insecure if the network is trusted");
  }
  if (!options.tokens.users.empty() && options.memcached_insecure) {
    return Error(Code::kInvalidArgument,
                 "with --auth_token_file the memcached port demands the token too; drop "
                 "--memcached_insecure, and have its clients log in over loopback");
  }
  if (!endpoints.front().IsLoopback() && options.memcached_port && options.tokens.users.empty() &&
      !options.memcached_insecure) {
    return Error(Code::kInvalidArgument, "with no token and --bind=", Escape(options.listen.host),
                 " other hosts could read and write every key through --memcached_port; add "
                 "--memcached_insecure if the network is trusted");
  }
  LEASEKV_ASSIGN_OR_RETURN(listeners_.tcp, ListenTcp(endpoints.front()));
  endpoint_ = Endpoint::LocalOf(listeners_.tcp);
  if (!options.memcached_port) return {};
  LEASEKV_ASSIGN_OR_RETURN(
      listeners_.memcached,
      ListenTcp(endpoint_.WithPort(*options.memcached_port), "--memcached_port"));
  LOG(INFO) << "memcached protocol on " << Endpoint::LocalOf(listeners_.memcached).ToString();
  return {};
}

Status Server::OfferMetrics(Fd listener) {
  LOG(INFO) << "metrics on " << Endpoint::LocalOf(listener).ToString();
  const MetricsServer::Sources sources{[this] { return service_->Stats(); },
                                       [this] { return Health(); }};
  LEASEKV_ASSIGN_OR_RETURN(metrics_, MetricsServer::Start(std::move(listener), sources));
  return {};
}

Status Server::OfferRdma(const ServerOptions& options) {
  if (options.rdma == RdmaMode::kOff) {
    service_->why_no_rdma = "it was started with --rdma=off";
    return {};
  }
  const auto before_pinning = [this](std::optional<int> node) {
    region_.mapping.SuggestNode(node);
    pager_->MergeAll();
  };
  // With a disk, a value goes to the heap first.
  Result<RdmaListener> listener =
      RdmaListener::Open(endpoint_, region_.mapping.bytes(),
                         {.only_device = options.rdma_device,
                          .receive_buffers = options.rdma_receive_buffers,
                          .pulls = !engine_->durable(),
                          .before_pinning = before_pinning});
  if (listener.ok()) {
    LOG(INFO) << "offering RDMA on " << listener->device_names();
    for (const Status& why : listener->passed_over())
      LOG(WARNING) << "not offering RDMA on " << why.message();
    service_->welcome.rdma_port = listener->port();
    service_->welcome_fields = proto::EncodeRdmaAddresses(listener->addresses());
    service_->welcome.fields_size = service_->welcome_fields.size();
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
