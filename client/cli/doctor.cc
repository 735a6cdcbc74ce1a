#include "client/cli/doctor.h"

#include "client/cli/fabric.h"
#include "client/client_impl.h"
#include "client/core/dialer.h"
#include "client/open.h"
#include "common/transport/rdma_connect.h"
#include "common/transport/resolver.h"
#include "leasekv/client.h"

namespace leasekv::cli {
namespace {

using Level = Finding::Level;

// Small packets pass where a link's MTU is too small, so only a long READ shows it.
constexpr size_t kProbeBytes = 64 * kKiB;

Result<client::Link> Dial(const HostPort& server, Options options, Transport transport,
                          const std::string& cluster = "") {
  options.transport = transport;
  Deadline deadline(SystemClock(), options.timeout);
  return client::NewNetworkDialer(server, options, cluster)->Dial(deadline);
}

std::string FixFor(const Status& failure, const HostPort& server, const std::string& cluster,
                   Duration timeout) {
  Deadline deadline(SystemClock(), timeout);
  const Result<std::vector<Endpoint>> endpoints = ResolveWithin(server, deadline);
  if (!endpoints.ok()) return "leasekv-cli --server=HOST:PORT doctor  # with a name that resolves";
  const std::string host = Escape(server.host);
  switch (failure.code()) {
    case Code::kPermissionDenied:
      return "leasekv-cli --auth_token_file=FILE doctor  # with a copy of the server's";
    case Code::kDeadlineExceeded:
    case Code::kProtocolError:
      return StrCat("ss -ltnp sport = ", server.port, "  # on ", host,
                    ": is it the --port of a running leasekv-server, not its --memcached_port?");
    default:
      break;
  }
  std::string start = StrCat("leasekv-server --port=", server.port);
  if (!cluster.empty())
    start += StrCat(" --etcd=URL --cluster=", cluster.substr(0, cluster.find('/')));
  if (endpoints->front().IsLoopback()) return start;
  return StrCat(start, " --bind=", host, " --auth_token_file=FILE  # on that host");
}

Finding TryRdma(const HostPort& server, const Options& options) {
  Result<client::Link> link = Dial(server, options, Transport::kRdma);
  if (!link.ok()) {
    const std::string host = Escape(server.host);
    const std::optional<Fabric> fabric = FabricTowards(server, options);
    return {Level::kFault, "rdma", std::string(link.status().message()),
            fabric
                ? FixForConnection(*fabric, link.status(), host)
                : StrCat("ip route get ", host, "  # it must leave by an InfiniBand or RoCE port")};
  }
  std::string landing(kProbeBytes, 0);
  const RemoteRead read{.tail = landing};
  Deadline deadline(SystemClock(), options.timeout);
  if (link->channel->Read({&read, 1}, deadline))
    return {Level::kOk, "rdma", StrCat("a READ of ", FormatSize(kProbeBytes), " works")};
  return {Level::kFault, "rdma",
          StrCat("it connects, but a long READ fails: ", link->channel->status().message()),
          FixForLongRead(FabricTowards(server, options).value_or(Fabric::kRoce))};
}

Status Ask(const std::string& address, const Options& options, std::string& reason) {
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Open(options, address, &client));
  reason = client->transport_reason();
  // A server that grants trust is answering, though in a cluster not for every key.
  client::Call ping{.command = {.op = proto::Op::kPing}};
  LEASEKV_RETURN_IF_ERROR(Client::Impl::Of(*client).Run(ping, std::nullopt));
  if (ping.reply.trust_ms > 0) return {};
  const Status why_not = client->Exists("doctor");
  return why_not.IsNotFound() ? Status() : why_not;
}

std::vector<Finding> DiagnoseOne(const std::string& address, Options options,
                                 const std::string& cluster) {
  const Transport wanted = std::exchange(options.transport, Transport::kAuto);
  const Result<HostPort> server = ParseHostPort(address, proto::kDefaultPort);
  const Result<client::Link> tcp =
      server.ok() ? Dial(*server, options, Transport::kTcp, cluster) : server.status();
  if (!tcp.ok()) {
    std::vector<Finding> findings = CheckHost(wanted == Transport::kRdma);
    findings.push_back({Level::kFault, "server", std::string(tcp.status().message()),
                        server.ok() ? FixFor(tcp.status(), *server, cluster, options.timeout)
                                    : "leasekv-cli --server=HOST:PORT doctor"});
    return findings;
  }

  const Status shm = Dial(*server, options, Transport::kShm).status();
  // RDMA matters if it is asked for, or is on offer and would be the fastest.
  const bool offered = tcp->why_no_rdma.empty();
  const bool needs_rdma =
      wanted == Transport::kRdma || (wanted == Transport::kAuto && offered && !shm.ok());
  std::vector<Finding> findings = CheckHost(needs_rdma);

  Finding rdma{Level::kNote, "rdma", "not tried, because of the above"};
  if (!offered) {
    rdma = {Level::kFault, "rdma", "the server does not offer it: " + tcp->why_no_rdma,
            "leasekv-server --rdma=on --bind=ADDRESS --auth_token_file=FILE  # with an RDMA "
            "interface's address"};
  } else if (std::none_of(findings.begin(), findings.end(), std::mem_fn(&Finding::is_fault))) {
    rdma = TryRdma(*server, options);
  }
  if (rdma.is_fault() && !needs_rdma) rdma.level = Level::kNote;

  findings.push_back(
      {Level::kOk, "server", StrCat(Escape(address), " accepts this client over TCP")});
  if (shm.ok()) {
    findings.push_back({Level::kOk, "shm", "the server shares its memory"});
  } else if (wanted == Transport::kShm) {
    findings.push_back(
        {Level::kFault, "shm", std::string(shm.message()), "leasekv-cli --transport=auto doctor"});
  } else {
    findings.push_back({Level::kNote, "shm", std::string(shm.message())});
  }
  findings.push_back(std::move(rdma));
  std::string reason;
  if (const Status asked = Ask(address, options, reason); asked.ok()) {
    findings.push_back({Level::kOk, "auto", reason});
  } else {
    findings.push_back({Level::kFault, "auto", std::string(asked.message()),
                        FixFor(asked, *server, cluster, options.timeout)});
  }
  return findings;
}

}  // namespace

std::optional<Fabric> FabricTowards(const HostPort& server, const Options& options) {
  Deadline deadline(SystemClock(), options.timeout);
  const Result<std::vector<Endpoint>> endpoints = ResolveWithin(server, deadline);
  if (!endpoints.ok()) return std::nullopt;
  for (const Endpoint& endpoint : *endpoints) {
    const Result<verbs::ConnectionId> route =
        ResolveRdma(endpoint, deadline, {.device = options.rdma_device});
    if (route.ok()) return FabricOf(route->id->verbs, route->id->port_num);
  }
  return std::nullopt;
}

std::vector<Finding> Diagnose(const std::string& address, Options options) {
  const Result<client::Environment> environment = client::NetworkEnvironment(address, options);
  if (!environment.ok() ||
      (environment->directory && environment->directory->map()->members.size() == 1))
    return DiagnoseOne(address, std::move(options), "");
  Deadline deadline(SystemClock(), options.timeout);
  const Result<std::shared_ptr<client::Directory>> directory =
      environment->directory ? environment->directory : environment->open_directory(deadline);
  if (!directory.ok()) {
    return {{Level::kFault, "cluster", std::string(directory.status().message()),
             "etcdctl --endpoints=HOST:PORT get --prefix --keys-only /leasekv/"}};
  }
  std::vector<Finding> findings;
  const std::shared_ptr<const cluster::ShardMap> map = (*directory)->map();
  for (const cluster::Member& member : map->members) {
    for (Finding& finding : DiagnoseOne(member.address, options, map->cluster)) {
      const bool is_about_it =
          finding.subject == "shm" || finding.subject == "rdma" || finding.subject == "auto";
      if (is_about_it) finding.text = StrCat(Escape(member.address), ": ", finding.text);
      if (std::ranges::count(findings, finding.text, &Finding::text) == 0)
        findings.push_back(std::move(finding));
    }
  }
  return findings;
}

}  // namespace leasekv::cli
