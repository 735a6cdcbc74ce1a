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
#include "server/state/state_keeper.h"
#include "server/trust_marker.h"

namespace leasekv::server {
namespace {

// For the connections to answer what they have begun, when the server stops.
constexpr Duration kClosingTime = 500ms;

// The address is numeric, so that no member waits for a name to be looked up.
Result<std::string> MemberAddress(const ClusterOptions& options, Endpoint endpoint) {
  if (!options.advertise.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(
        const std::vector<Endpoint> found,
        ForFlag("advertise", Endpoint::Resolve(options.advertise, endpoint.port())));
    endpoint = found.front();
  }
  if (!endpoint.IsWildcard()) return endpoint.ToString();
  return Error(Code::kInvalidArgument, "others cannot reach this server at ", endpoint.ToString(),
               "; add --advertise=HOST, or --bind one address");
}

Status CheckRestartable(const ServerOptions& options) {
  if (!options.state && !options.disk) {
    return Error(Code::kInvalidArgument,
                 "a restart would lose every record; give the server a --state_dir first");
  }
  if (options.listen.port != 0) return {};
  return Error(Code::kInvalidArgument,
               "it would come back on another port; give the server a --port");
}

}  // namespace

Server::Server(Clock& clock) : clock_(clock) {}
Server::~Server() = default;

Result<std::unique_ptr<Server>> Server::Start(const ServerOptions& options, Clock& clock) {
  std::unique_ptr<Server> self(new Server(clock));
  const Status started = self->StartParts(options);
  if (started.ok()) return self;
  // A mistake in a flag must not cost the records.
  if (self->keeper_ && self->keeper_->former())
    (void)self->Stop(Shards::kKeep, [] { return true; });
  return started;
}

Status Server::StartParts(const ServerOptions& options) {
  LEASEKV_RETURN_IF_ERROR(Listen(options));
  if (options.cluster) {
    LEASEKV_ASSIGN_OR_RETURN(member_address_, MemberAddress(*options.cluster, endpoint_));
  }
  LEASEKV_RETURN_IF_ERROR(StartEngine(options));
  LEASEKV_RETURN_IF_ERROR(StartService(options));
  LEASEKV_RETURN_IF_ERROR(OfferRdma(options));
  pager_->Follow();
  // All that a flag can make fail comes before the join, which sets shards moving.
  if (options.cluster) LEASEKV_RETURN_IF_ERROR(JoinCluster(options));

  RunMarker(MarkerFile::kFolder, endpoint_, ports_).Mark();
  for (uint32_t i = 0; i < options.threads; ++i) {
    LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Worker> worker,
                             Worker::Start(*service_, node_ ? &node_->members() : nullptr));
    workers_.push_back(std::move(worker));
  }
  LEASEKV_ASSIGN_OR_RETURN(
      acceptor_,
      Acceptor::Start(*service_, {listeners_, region_.file, workers_, options.max_connections}));
  return metrics_listener_.valid() ? OfferMetrics() : Status();
}

Status Server::MakeEngine(ServerOptions options) {
  options.engine.before_upload = [this](std::span<const char> bytes) { pager_->Expect(bytes); };
  const Layout layout = Layout::For(options.memory_bytes, options.threads);
  if (options.state) {
    LEASEKV_ASSIGN_OR_RETURN(StateDirectory directory,
                             ForFlag("state_dir", StateDirectory::Lock(options.state->folder)));
    if (options.disk) {
      LOG(INFO) << "not using --state_dir, since the data directory has every record";
      LEASEKV_RETURN_IF_ERROR(directory.RemoveState());
      directory.RemoveMemory();
    } else {
      keeper_ = std::make_unique<StateKeeper>(
          std::move(directory), options, StateKeeper::Place{endpoint_, ports_, member_address_},
          clock_);
      LEASEKV_RETURN_IF_ERROR(keeper_->Start(region_, engine_));
    }
  }
  if (!keeper_) {
    LEASEKV_ASSIGN_OR_RETURN(
        region_, SharedMemory::Create("leasekv", layout.mapped_bytes(), Mapping::Access::kRead));
  }
  pager_.emplace(region_);
  if (engine_) return {};
  LEASEKV_ASSIGN_OR_RETURN(const Secrets secrets, RandomSecret<Secrets>());
  engine_.emplace(region_.mapping.data(), layout, secrets, options.engine, clock_);
  return {};
}

// The silence starts once the directory is locked, and passes while the database opens.
Status Server::StartEngine(const ServerOptions& options) {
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
  LEASEKV_RETURN_IF_ERROR(MakeEngine(options));
  const std::filesystem::path state_dir = keeper_ ? options.state->folder : "";
  const TrustMarker marker(MarkerFile::kFolder, endpoint_.port(),
                           directory ? directory->path() : state_dir);
  Succession succession{.version_origin = std::chrono::system_clock::now().time_since_epoch() -
                                          engine_->Now().time_since_epoch(),
                        .silence = std::min(marker.FormerTrustLeft(), options.engine.trust_term),
                        .record_trust = [marker](Duration left) { marker.Record(left); }};
  // Clients that still read the former server's memory are then reading this one's.
  if (keeper_ && keeper_->is_in_place()) succession.silence = 0ns;
  if (succession.silence > 0ns) succession.silence += engine_->uptime();
  if (const std::optional<DiskCacheOptions>& cache = options.disk_cache) {
    LEASEKV_ASSIGN_OR_RETURN(cache_device_,
                             ForFlag("cache_dir", RingFile::Create(cache->folder, cache->bytes)));
    engine_->EvictTo(*cache_device_);
  }
  if (!directory) {
    std::optional<ListMembership::Assignment> kept;
    if (keeper_ && keeper_->former()) kept = keeper_->former()->list;
    if (!options.cluster) KeepCacheList(engine_->list(), MarkerFile::kFolder, endpoint_, kept);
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

Status Server::StartService(const ServerOptions& options) {
  cleaner_.emplace(*engine_);
  Service& service = service_.emplace(*engine_);
  service.threads = options.threads;
  service.busy_poll = options.busy_poll;
  if (options.on_restart) {
    service.restart = [this, refusal = CheckRestartable(options), begin = options.on_restart] {
      if (node_ && node_->is_drained())
        return Error(Code::kInvalidArgument,
                     "it is drained, and would take shards again; stop it instead");
      return refusal.ok() ? begin() : refusal;
    };
  }
  if (keeper_) service.is_warm = keeper_->former().has_value();
  if (service.is_warm == true) {
    service.delayed_flush.BeginAt(keeper_->former()->flush_at);
    LOG(INFO) << "starting warm, with " << static_cast<uint64_t>(engine_->Stats()["records"])
              << " records";
  }
  LEASEKV_RETURN_IF_ERROR(SetTokens(options.tokens));
  if (options.certificate) SetCertificate(*options.certificate);
  LEASEKV_ASSIGN_OR_RETURN(service.welcome.shm_id, RandomSecret<uint64_t>());
  LEASEKV_ASSIGN_OR_RETURN(listeners_.shm,
                           ListenLocal(proto::ShmSocketName(service.welcome.shm_id)));
  return {};
}

Status Server::JoinCluster(const ServerOptions& options) {
  const cluster::Member self{.address = member_address_, .weight = options.memory_bytes};
  const bool resumes = keeper_ && keeper_->former();
  LEASEKV_ASSIGN_OR_RETURN(node_, Node::Join(*options.cluster, self, *engine_, service_->access,
                                             resumes ? keeper_->former()->member : std::nullopt));
  service_->welcome.cluster_id = proto::ClusterId(node_->full_name());
  return {};
}

// It also ends a warm start that has failed, so any part after the engine may be missing.
Status Server::Stop(Shards shards, const Deadline::Cancelled& interrupted) {
  stopping_ = true;
  const bool leaves = node_ && (shards == Shards::kHandOver || !keeper_ || node_->is_drained());
  if (node_) leaves ? node_->Leave(interrupted) : node_->Pause();
  const bool saves = keeper_ && !leaves;
  const Instant last_served = acceptor_ || !saves ? clock_.Now() : keeper_->former()->last_served;
  CloseConnections();
  return saves ? SaveState(last_served) : Status();
}

// The listeners stay open, so new clients wait in their queues and do not back off.
void Server::CloseConnections() {
  acceptor_.reset();
  for (const auto& worker : workers_) worker->CloseConnections();
  const auto is_busy = [](const auto& worker) { return worker->connection_count() > 0; };
  for (Deadline deadline(SystemClock(), kClosingTime);
       std::ranges::any_of(workers_, is_busy) && !deadline.Passed();)
    SystemClock().SleepFor(1ms);
  metrics_.reset();
  workers_.clear();
}

Status Server::SaveState(Instant last_served) {
  SavedState state = keeper_->former().value_or(SavedState());
  state.last_served = last_served;
  if (node_) state.member = node_->Save();
  if (node_ && !state.member) {
    LOG(WARNING) << "keeping no state, since it is no longer a member of its cluster";
    return {};
  }
  if (service_) {
    state.flush_at = service_->delayed_flush.begin_at();
    state.list = engine_->list().assignment();
  }
  cleaner_.reset();
  cache_device_.reset();
  pager_.reset();
  state.engine = engine_->Save();
  if (const Status saved = keeper_->Save(std::move(state), region_); !saved.ok())
    return Error(saved.code(), "the records are lost: ", saved.message());
  LOG(INFO) << "has saved its state";
  return {};
}

Status Server::SetTokens(const Tokens& tokens) {
  LEASEKV_RETURN_IF_ERROR(service_->access.SetTokens(tokens));
  if (keeper_) keeper_->NoteTokens(tokens);
  return {};
}

// Wrong dates are no error, since the clock may be what is wrong, and some clients check none.
void Server::SetCertificate(const TlsCertificate& certificate) {
  service_->access.SetCertificate(certificate);
  LOG(INFO) << "using the certificate " << certificate.description();
  LOG_IF(WARNING, !certificate.was_current())
      << "the certificate is not valid now, so clients will refuse it; renew --tls_cert_file and "
         "send SIGHUP";
}

Status Server::Failure() const { return node_ ? node_->membership().failure() : Status(); }

Status Server::Health() const {
  const ServerTime now = engine_->Now();
  if (const Ownership* ownership = engine_->ownership()) {
    if (const Status lapsed = ownership->CheckAuthority(now); !lapsed.ok())
      return Error(Code::kUnavailable, lapsed.message());
  }
  if (engine_->TrustTermAt(now) == 0ns) return Error(Code::kUnavailable, "starting; requests wait");
  return CheckWorkers();
}

Status Server::CheckWorkers() const {
  constexpr Duration kStuckAfter = 5s;
  const ServerTime now = engine_->Now();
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
                 "--memcached_insecure, and have its clients log in over loopback, or over TLS "
                 "with --tls_cert_file");
  }
  if (!endpoints.front().IsLoopback() && options.memcached_port && options.tokens.users.empty() &&
      !options.memcached_insecure) {
    return Error(Code::kInvalidArgument, "with no token and --bind=", Escape(options.listen.host),
                 " other hosts could read and write every key through --memcached_port; add "
                 "--memcached_insecure if the network is trusted");
  }
  LEASEKV_ASSIGN_OR_RETURN(listeners_.tcp, ListenTcp(endpoints.front()));
  endpoint_ = Endpoint::LocalOf(listeners_.tcp);
  ports_ = {endpoint_.port()};
  if (options.metrics_port) {
    LEASEKV_ASSIGN_OR_RETURN(
        metrics_listener_, ListenTcp(endpoint_.WithPort(*options.metrics_port), "--metrics_port"));
  }
  LEASEKV_RETURN_IF_ERROR(ListenFor("memcached", options.memcached_port, listeners_.memcached));
  return ListenFor("redis", options.redis_port, listeners_.redis);
}

Status Server::ListenFor(std::string_view protocol, std::optional<uint16_t> port, Fd& listener) {
  if (!port) return {};
  LEASEKV_ASSIGN_OR_RETURN(listener,
                           ListenTcp(endpoint_.WithPort(*port), StrCat("--", protocol, "_port")));
  ports_.push_back(Endpoint::LocalOf(listener).port());
  LOG(INFO) << protocol << " protocol on " << Endpoint::LocalOf(listener).ToString();
  return {};
}

Status Server::OfferMetrics() {
  LOG(INFO) << "metrics on " << Endpoint::LocalOf(metrics_listener_).ToString();
  const MetricsServer::Sources sources{
      .stats = [this] { return service_->Stats(); },
      .health = [this] { return Health(); },
      .readiness = [this] { return stopping_ ? Error(Code::kUnavailable, "stopping") : Health(); },
      .liveness = [this] { return CheckWorkers(); }};
  LEASEKV_ASSIGN_OR_RETURN(metrics_, MetricsServer::Start(std::move(metrics_listener_), sources));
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
