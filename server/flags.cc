#include "server/flags.h"

#include <gflags/gflags.h>
#include <numa.h>
#include <unistd.h>

#include "common/files.h"
#include "common/number_text.h"
#include "common/program/flags.h"
#include "server/cgroup.h"

DEFINE_uint32(port, leasekv::proto::kDefaultPort, "The port for TCP and RDMA. 0 takes a free one.");
DEFINE_string(bind, "127.0.0.1",
              "The address to listen on. Beyond loopback, needs --auth_token_file or --insecure.");
DEFINE_string(
    auth_token_file, "",
    "A file with the token that clients must show. A second line holds another, while it changes.");
DEFINE_string(admin_token_file, "",
              "The same for a token that flushing, listing keys and backups then need.");
DEFINE_bool(insecure, false, "Admit any client that can reach --bind, with no token.");
DEFINE_int32(memcached_port, -1,
             "Speak memcached's text and meta protocol on this port. -1 is none.");
DEFINE_bool(memcached_insecure, false,
            "Allow --memcached_port beyond loopback on a server with no --auth_token_file.");
DEFINE_int32(redis_port, -1, "Speak Redis's protocol on this port. -1 is none.");
DEFINE_string(tls_cert_file, "",
              "Take only TLS on --memcached_port and --redis_port, with the certificate in this "
              "PEM file. Its issuers' may follow it.");
DEFINE_string(tls_key_file, "", "That certificate's key, in PEM with no passphrase.");
DEFINE_int32(metrics_port, -1,
             "Serve /metrics, /health, /ready and /live over HTTP on this port. -1 is none.");
DEFINE_string(memory, "256MiB",
              "Memory for records and their index, from 1MiB. In a cgroup with a limit, the "
              "default follows that.");
DEFINE_bool(check_flags, false, "Only check the flags and the token and TLS files, and exit.");
DEFINE_string(state_dir, "", "Keep the records through a restart, in this folder on a tmpfs.");
DEFINE_string(max_downtime, "30s",
              "After a longer time without service, those records are dropped.");
DEFINE_string(data_dir, "",
              "Keep every record on disk in this folder, and the best of them in memory. Without "
              "it, a cache.");
DEFINE_string(sync, "always",
              "always syncs a write before it is seen. everysec lets a crash of the host lose the "
              "last second.");
DEFINE_string(disk_memory, "128MiB",
              "Memory for RocksDB's buffers and cache, beside --memory. From 16MiB.");
DEFINE_string(backup_dir, "",
              "The folder that 'leasekv-cli backup' writes in. Without it, backups are refused.");
DEFINE_string(cache_dir, "",
              "Keep what memory evicts in this folder, on a local SSD, until the server stops. "
              "Needs --cache_dir_size.");
DEFINE_string(cache_dir_size, "", "The space to take there, from 1MiB.");
DEFINE_string(etcd, "",
              "Join a cluster through etcd, at these URLs with commas between. Needs --cluster.");
DEFINE_string(cluster, "", "The cluster's name.");
DEFINE_string(
    advertise, "",
    "The HOST[:PORT] at which the cluster reaches this server, if not --bind and --port.");
DEFINE_string(
    etcd_lease, "6s",
    "A silent server is removed after this long. With no etcd a server goes on for 80% of it.");
DEFINE_string(etcd_ca_file, "",
              "The authority that signed etcd's certificate, if the system does not know it.");
DEFINE_string(etcd_cert_file, "", "A certificate to show to etcd.");
DEFINE_string(etcd_key_file, "", "That certificate's key.");
DEFINE_string(etcd_user, "", "Log in to etcd as this user.");
DEFINE_string(etcd_password_file, "", "A file with that user's password.");
DEFINE_uint32(threads, 1,
              "Threads that serve requests. One-sided GETs need none. In a cgroup with a CPU "
              "quota, the default follows that.");
DEFINE_bool(
    busy_poll, false,
    "Have each of --threads poll and never sleep, for the lowest latency. Each takes a core.");
DEFINE_uint32(max_connections, 4096, "The most clients at a time.");
DEFINE_string(rdma, "auto",
              "auto offers RDMA if it can, on does not start without it, off never does.");
DEFINE_string(rdma_device, "", "Offer RDMA on this device alone, such as mlx5_0, or do not start.");
DEFINE_uint32(rdma_traffic_class, 0, "The RoCE traffic class (4 x DSCP) of clients that set none.");
DEFINE_int32(numa_node, -1, "Run on this NUMA node's cores, and prefer its memory. -1 is any.");
DEFINE_string(
    policy, "staged",
    "What stays in memory. staged: repeated use earns more terms. lease: each use earns one.");
DEFINE_string(
    lease_term, "auto",
    "The residency lease term: auto tunes it to --lease_target; or a duration, like 30s.");
DEFINE_string(lease_target, "auto",
              "k, the memory to keep under lease: auto, a share of the capacity, or a size.");
DEFINE_string(
    max_read_lease, "1s",
    "The longest read lease, and so the longest that a dead client delays a write. 0 grants none.");
DEFINE_string(
    read_lease_term, "auto",
    "auto gives each key the term that pays, or none; or one duration for all, like 500ms.");

namespace leasekv::server {
namespace {

constexpr uint32_t kMaxThreads = 256;

template <typename... Parts>
Status BadFlag(const Parts&... parts) {
  return Error(Code::kInvalidArgument, "--", parts...);
}

uint64_t MostMemoryBytes() {
  return std::min<uint64_t>(sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE),
                            Layout::kMaxMemoryBytes);
}

Result<uint64_t> MemoryFlag(const char* name, const std::string& text, uint64_t least) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t bytes, ForFlag(name, ParseSize(text)));
  const uint64_t most = MostMemoryBytes();
  if (bytes >= least && bytes <= most) return bytes;
  return BadFlag(name, " must be from ", FormatSize(least), " to ", FormatSize(most),
                 " on this host, not ", FormatSize(bytes));
}

// The rest of the limit is for what the server takes beyond --memory.
void TakeDefaultsFromCgroup(ServerOptions& options) {
  constexpr uint64_t kProgramBytes = 32 * kMiB;
  const CgroupLimits limits = CgroupLimits::Read();
  if (!FlagIsSet("threads") && limits.cores) {
    options.threads = std::min<uint64_t>(
        {*limits.cores, std::max(std::thread::hardware_concurrency(), 1U), kMaxThreads});
  }
  if (FlagIsSet("memory") || limits.memory_bytes.value_or(UINT64_MAX) > MostMemoryBytes()) return;
  const uint64_t others = kProgramBytes + (options.disk ? options.disk->memory_bytes : 0);
  const uint64_t left = *limits.memory_bytes - std::min(*limits.memory_bytes, others);
  options.memory_bytes = std::max(left / 4 * 3 / kMiB * kMiB, Layout::kMinMemoryBytes);
}

// An unset variable in a script must not turn a store into a cache, or a protection off.
Status RefuseEmptyFlags() {
  for (const char* name :
       {"bind", "auth_token_file", "admin_token_file", "data_dir", "backup_dir", "cache_dir",
        "state_dir", "etcd_ca_file", "tls_cert_file", "tls_key_file"}) {
    if (FlagIsSet(name) && gflags::GetCommandLineFlagInfoOrDie(name).current_value.empty())
      return BadFlag(name, " is empty; give it a value, or drop it");
  }
  return {};
}

Result<std::optional<DiskOptions>> DiskFlags() {
  if (FLAGS_data_dir.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"sync", "disk_memory", "backup_dir"}, "needs --data_dir"));
    return std::nullopt;
  }
  if (FLAGS_sync != "always" && FLAGS_sync != "everysec")
    return BadFlag("sync takes always or everysec, not ", Quote(FLAGS_sync));
  using Sync = DiskOptions::Sync;
  DiskOptions disk{FLAGS_data_dir, FLAGS_backup_dir,
                   FLAGS_sync == "always" ? Sync::kAlways : Sync::kEverySecond};
  LEASEKV_ASSIGN_OR_RETURN(disk.memory_bytes, MemoryFlag("disk_memory", FLAGS_disk_memory,
                                                         DiskOptions::kMinMemoryBytes));
  return disk;
}

Result<std::optional<DiskCacheOptions>> DiskCacheFlags() {
  if (FLAGS_cache_dir.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"cache_dir_size"}, "needs --cache_dir"));
    return std::nullopt;
  }
  LEASEKV_RETURN_IF_ERROR(RefuseFlags(
      {"data_dir"},
      "conflicts with --cache_dir: a store has every record on disk already; drop one"));
  if (FLAGS_cache_dir_size.empty())
    return BadFlag("cache_dir needs --cache_dir_size, such as 100GiB");
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t bytes,
                           ForFlag("cache_dir_size", ParseSize(FLAGS_cache_dir_size)));
  if (bytes < kMiB) return BadFlag("cache_dir_size must be at least 1MiB, not ", FormatSize(bytes));
  return DiskCacheOptions{FLAGS_cache_dir, bytes};
}

Result<std::optional<StateOptions>> StateFlags() {
  if (FLAGS_state_dir.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"max_downtime"}, "needs --state_dir"));
    return std::nullopt;
  }
  LEASEKV_ASSIGN_OR_RETURN(const Duration downtime,
                           ForFlag("max_downtime", ParseDuration(FLAGS_max_downtime)));
  return StateOptions{FLAGS_state_dir, downtime};
}

Result<std::optional<ClusterOptions>> ClusterFlags() {
  if (!FlagIsSet("etcd")) {
    LEASEKV_RETURN_IF_ERROR(
        RefuseFlags({"cluster", "advertise", "etcd_lease", "etcd_ca_file", "etcd_cert_file",
                     "etcd_key_file", "etcd_user", "etcd_password_file"},
                    "needs --etcd"));
    return std::nullopt;
  }
  LEASEKV_RETURN_IF_ERROR(
      RefuseFlags({"data_dir"},
                  "conflicts with --etcd: a cluster is a cache, since a shard on one server's disk "
                  "could not move to another without replication; drop one"));
  if (FLAGS_cluster.empty()) return BadFlag("etcd needs --cluster=NAME");
  ClusterOptions options{.address = {{{},
                                      FLAGS_etcd_ca_file,
                                      FLAGS_etcd_cert_file,
                                      FLAGS_etcd_key_file,
                                      FLAGS_etcd_user,
                                      FLAGS_etcd_password_file},
                                     FLAGS_cluster},
                         .advertise = FLAGS_advertise};
  LEASEKV_ASSIGN_OR_RETURN(options.address.etcd.urls,
                           ForFlag("etcd", cluster::ParseEtcdUrls(FLAGS_etcd)));
  LEASEKV_RETURN_IF_ERROR(options.address.Check());
  LEASEKV_ASSIGN_OR_RETURN(options.lease, ForFlag("etcd_lease", ParseDuration(FLAGS_etcd_lease)));
  if (options.lease < 2s || options.lease > 60s)
    return BadFlag("etcd_lease must be from 2s to 60s");
  return options;
}

Result<RdmaMode> RdmaFlag() {
  if (FLAGS_rdma == "auto") return RdmaMode::kAuto;
  if (FLAGS_rdma == "on") return RdmaMode::kOn;
  if (FLAGS_rdma == "off") return RdmaMode::kOff;
  return BadFlag("rdma takes auto, on or off, not ", Quote(FLAGS_rdma));
}

Result<std::optional<Duration>> LeaseTermFlag() {
  if (FLAGS_lease_term == "auto") return std::nullopt;
  const Result<Duration> term = ParseDuration(FLAGS_lease_term);
  if (term.ok() && *term >= 1ms && *term <= TermController::kLongestTerm) return *term;
  return BadFlag("lease_term takes auto, or a duration from 1ms to 24h such as 30s, not ",
                 Quote(FLAGS_lease_term));
}

Result<LeaseOptions::Policy> PolicyFlag() {
  if (FLAGS_policy == "staged") return LeaseOptions::Policy::kStaged;
  if (FLAGS_policy == "lease") return LeaseOptions::Policy::kLease;
  return BadFlag("policy takes staged or lease, not ", Quote(FLAGS_policy));
}

Result<std::optional<double>> LeaseTargetFlag(const Layout& layout) {
  if (FLAGS_lease_target == "auto") return std::nullopt;
  const auto arena = static_cast<double>(layout.arena_bytes);
  const std::string_view text = Trim(FLAGS_lease_target);
  double share = 0;
  if (text.ends_with('%')) {
    share = ParseNumber<double>(text.substr(0, text.size() - 1)).value_or(0) / 100;
  } else if (const Result<uint64_t> bytes = ParseSize(text); bytes.ok()) {
    share = static_cast<double>(*bytes) / (arena * layout.partitions);
  }
  const double most = static_cast<double>(layout.budget().max_granted_bytes()) / arena;
  if (share >= 0.01 && share <= most) return share;
  return BadFlag("lease_target takes auto, 1% to ", static_cast<int>(most * 100),
                 "%, or a size up to ",
                 FormatSize(layout.budget().max_granted_bytes() * layout.partitions),
                 ", with this --memory; not ", Quote(text));
}

Result<ReadLeaseOptions> ReadLeaseFlags() {
  const Result<Duration> most = ParseDuration(FLAGS_max_read_lease);
  if (!most.ok() || *most > ReadLeaseOptions::kLongestTerm ||
      (*most != 0ns && *most < ReadLeaseOptions::kShortestTerm)) {
    return BadFlag("max_read_lease takes 0, or a duration from 1ms to 60s, not ",
                   Quote(FLAGS_max_read_lease));
  }
  if (FLAGS_read_lease_term == "auto") return ReadLeaseOptions{*most};
  const Result<Duration> term = ParseDuration(FLAGS_read_lease_term);
  if (term.ok() && *term >= ReadLeaseOptions::kShortestTerm && *term <= *most)
    return ReadLeaseOptions{*most, *term};
  return BadFlag("read_lease_term takes auto, or a duration from 1ms to --max_read_lease (",
                 FormatDuration(*most), "), not ", Quote(FLAGS_read_lease_term));
}

Result<std::optional<uint16_t>> OptionalPortFlag(std::string_view name, int port) {
  if (port == -1) return std::nullopt;
  if (port < 0 || port > UINT16_MAX)
    return BadFlag(name, " must be from 0 to 65535, or -1 for none");
  return static_cast<uint16_t>(port);
}

}  // namespace

const Program kProgram{"leasekv-server", R"(
leasekv-server: a key-value store that clients read with one-sided RDMA READ.

Examples:
  leasekv-server --memory=1GiB
  leasekv-server --memory=64GiB --threads=4 --bind=192.0.2.1 --auth_token_file=token --rdma=on
  leasekv-server --memcached_port=11211 --redis_port=6379 --metrics_port=9411
  leasekv-server --redis_port=6379 --tls_cert_file=cert.pem --tls_key_file=key.pem
  leasekv-server --memory=16GiB --state_dir=/dev/shm/leasekv
  leasekv-server --data_dir=data --backup_dir=backups
  leasekv-server --memory=16GiB --cache_dir=cache --cache_dir_size=500GiB
  leasekv-server --etcd=http://127.0.0.1:2379 --cluster=demo

SIGHUP reads the token and TLS files again. SIGTERM stops it, and a member of a cluster hands its
shards over first. SIGUSR2 stops it for a restart in place, and a member with --state_dir keeps them.
)",
                       __FILE__, "allow it 256KiB for each of --max_connections, or lower that"};

bool OnlyChecksFlags() { return FLAGS_check_flags; }

Result<Tokens> TokensFromFlags() {
  Tokens tokens;
  LEASEKV_ASSIGN_OR_RETURN(tokens.users,
                           ForFlag("auth_token_file", ReadTokens(FLAGS_auth_token_file)));
  LEASEKV_ASSIGN_OR_RETURN(tokens.admins,
                           ForFlag("admin_token_file", ReadTokens(FLAGS_admin_token_file)));
  return tokens;
}

Result<std::optional<TlsCertificate>> CertificateFromFlags() {
  if (FLAGS_tls_cert_file.empty()) {
    if (FLAGS_tls_key_file.empty()) return std::nullopt;
    return BadFlag("tls_key_file needs --tls_cert_file, with that key's certificate");
  }
  if (FLAGS_tls_key_file.empty())
    return BadFlag("tls_cert_file needs --tls_key_file; if one file holds both, name it twice");
  if (FLAGS_memcached_port == -1 && FLAGS_redis_port == -1) {
    return BadFlag(
        "tls_cert_file is for --memcached_port and --redis_port, and neither is on; add one, or "
        "use --auth_token_file, which is what encrypts the native port");
  }
  LEASEKV_ASSIGN_OR_RETURN(TlsCertificate certificate,
                           TlsCertificate::Load({"--tls_cert_file", FLAGS_tls_cert_file},
                                                {"--tls_key_file", FLAGS_tls_key_file}));
  return certificate;
}

Result<ServerOptions> OptionsFromFlags() {
  LEASEKV_RETURN_IF_ERROR(RefuseEmptyFlags());
  if (FLAGS_port > UINT16_MAX) return BadFlag("port must be from 0 to 65535");
  if (FLAGS_threads < 1 || FLAGS_threads > kMaxThreads) {
    return BadFlag("threads must be from 1 to ", kMaxThreads);
  }
  if (FLAGS_max_connections < 1) return BadFlag("max_connections must be at least 1");

  if (FLAGS_rdma_traffic_class > UINT8_MAX)
    return BadFlag("rdma_traffic_class must be from 0 to 255");
  if (FLAGS_rdma == "off" && !FLAGS_rdma_device.empty())
    return BadFlag("rdma_device conflicts with --rdma=off; drop one");

  ServerOptions options{.insecure = FLAGS_insecure,
                        .threads = FLAGS_threads,
                        .busy_poll = FLAGS_busy_poll,
                        .max_connections = FLAGS_max_connections,
                        .rdma_traffic_class = static_cast<uint8_t>(FLAGS_rdma_traffic_class)};
  LEASEKV_ASSIGN_OR_RETURN(options.listen, ForFlag("bind", ParseHostPort(FLAGS_bind, 0)));
  if (options.listen.port != 0)
    return BadFlag("bind takes an address alone; use --port for the port");
  options.listen.port = FLAGS_port;
  options.rdma_device = FLAGS_rdma_device;
  LEASEKV_ASSIGN_OR_RETURN(options.tokens, TokensFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.memcached_port,
                           OptionalPortFlag("memcached_port", FLAGS_memcached_port));
  options.memcached_insecure = FLAGS_memcached_insecure;
  LEASEKV_ASSIGN_OR_RETURN(options.redis_port, OptionalPortFlag("redis_port", FLAGS_redis_port));
  LEASEKV_ASSIGN_OR_RETURN(options.certificate, CertificateFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.metrics_port,
                           OptionalPortFlag("metrics_port", FLAGS_metrics_port));
  LEASEKV_ASSIGN_OR_RETURN(options.engine.lease.policy, PolicyFlag());
  LEASEKV_ASSIGN_OR_RETURN(options.memory_bytes,
                           MemoryFlag("memory", FLAGS_memory, Layout::kMinMemoryBytes));
  LEASEKV_ASSIGN_OR_RETURN(options.disk, DiskFlags());
  TakeDefaultsFromCgroup(options);
  LEASEKV_ASSIGN_OR_RETURN(options.state, StateFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.disk_cache, DiskCacheFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.cluster, ClusterFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.rdma, RdmaFlag());
  LEASEKV_ASSIGN_OR_RETURN(options.engine.lease.fixed_term, LeaseTermFlag());
  LEASEKV_ASSIGN_OR_RETURN(options.engine.lease.target_share,
                           LeaseTargetFlag(Layout::For(options.memory_bytes, options.threads)));
  LEASEKV_ASSIGN_OR_RETURN(options.engine.read_leases, ReadLeaseFlags());
  return options;
}

Status MoveToNumaNode() {
  const int node = FLAGS_numa_node;
  if (node == -1) return {};
  if (numa_available() < 0) return BadFlag("numa_node: this host has no NUMA support; drop it");
  if (node < 0 || node > numa_max_node() || numa_run_on_node(node) != 0) {
    return BadFlag("numa_node must be a node with cores, from 0 to ", numa_max_node());
  }
  numa_set_preferred(node);
  return {};
}

}  // namespace leasekv::server
