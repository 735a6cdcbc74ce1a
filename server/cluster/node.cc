#include "server/cluster/node.h"

#include <glog/logging.h>

#include "common/thread.h"
#include "common/transport/socket.h"
#include "proto/greeting.h"
#include "server/cluster/departure.h"

namespace leasekv::server {
namespace {

void Log(const std::string& news) { LOG(WARNING) << "cluster: " << news; }

// The keys of members that have just been stopped stay for a term. If any stays longer, the join
// reports it.
Status AwaitOlderMembers(cluster::EtcdRegistry& registry, const ClusterTimes& times) {
  Deadline deadline(SystemClock(), times.patience());
  for (bool first = true; !deadline.Passed(); first = false) {
    LEASEKV_ASSIGN_OR_RETURN(const bool is_current, registry.ReplaceOlderMap());
    if (is_current) break;
    if (first) Log("it waits for the members of an older release to drop out");
    SystemClock().SleepFor(times.poll());
  }
  return {};
}

// Not less than a second, since a login takes etcd a tenth of that when it is idle.
Duration EtcdTimeout(const ClusterTimes& times) { return std::max<Duration>(times.call(), 1s); }

Result<std::unique_ptr<Channel>> DialWith(const std::string& address, const std::string& cluster,
                                          const std::optional<TlsKey>& key, Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> endpoints,
                           Endpoint::Resolve(address, proto::kDefaultPort));
  LEASEKV_ASSIGN_OR_RETURN(Fd socket, ConnectTcp(endpoints.front(), deadline));
  LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Channel> channel,
                           proto::OpenChannel(std::move(socket), key, deadline));
  LEASEKV_ASSIGN_OR_RETURN(const proto::Greeting greeting, proto::Greet(*channel, deadline));
  LEASEKV_RETURN_IF_ERROR(proto::CheckMember(greeting.welcome, cluster));
  return channel;
}

Result<std::unique_ptr<Channel>> Dial(const std::string& address, const std::string& cluster,
                                      const std::vector<TlsKey>& keys, Deadline& deadline) {
  if (keys.empty()) return DialWith(address, cluster, std::nullopt, deadline);
  for (size_t i = 0;; ++i) {
    Result<std::unique_ptr<Channel>> channel = DialWith(address, cluster, keys[i], deadline);
    if (channel.status().code() != Code::kPermissionDenied || i + 1 == keys.size()) return channel;
  }
}

}  // namespace

Node::Node(const ClusterOptions& options, const cluster::Member& self, Engine& engine,
           const Access& access)
    : times_{options.lease},
      engine_(engine),
      ownership_(engine.JoinCluster()),
      membership_registry_(options.address, proto::kProtocolVersion, EtcdTimeout(times_)),
      steward_registry_(options.address, proto::kProtocolVersion, EtcdTimeout(times_)),
      membership_(membership_registry_, self, engine, ownership_, times_, SystemClock(), Log),
      steward_(
          membership_, steward_registry_, engine, ownership_,
          [this, &access](const std::string& address, Deadline& deadline) {
            return Dial(address, full_name_, access.OwnKeys(), deadline);
          },
          times_, SystemClock(), Log) {}

Result<std::unique_ptr<Node>> Node::Join(const ClusterOptions& options, const cluster::Member& self,
                                         Engine& engine, const Access& access) {
  std::unique_ptr<Node> node(new Node(options, self, engine, access));
  LEASEKV_RETURN_IF_ERROR(node->membership_registry_.CheckOneEtcd(/*moment=*/1s));
  LEASEKV_RETURN_IF_ERROR(AwaitOlderMembers(node->membership_registry_, node->times_));
  LEASEKV_RETURN_IF_ERROR(node->membership_.Start());
  node->full_name_ = node->membership_registry_.FullName();
  node->steward_registry_.KeepToClusterOf(node->membership_registry_);
  LOG(INFO) << "joined the cluster " << Escape(node->full_name_) << " as " << self.address;
  LEASEKV_ASSIGN_OR_RETURN(
      node->membership_thread_,
      StartThread("leasekv-etcd", [own = node.get()] { own->membership_.Run(); }));
  LEASEKV_ASSIGN_OR_RETURN(node->steward_thread_, StartThread("leasekv-shards", [own = node.get()] {
                             own->steward_.Run();
                           }));
  return node;
}

void Node::Leave(const Deadline::Cancelled& interrupted) {
  const Status outcome =
      Departure(membership_, steward_, engine_, ownership_, times_, SystemClock(), interrupted)
          .Run();
  LOG_IF(INFO, outcome.ok()) << "has left the cluster, and lost no record";
  if (!outcome.ok()) Log(std::string(outcome.message()));
  membership_registry_.http().Stop();  // Nothing more is worth a wait for etcd.
}

Node::~Node() {
  membership_.Stop();
  steward_.Stop();
  steward_registry_.http().Stop();
  if (membership_thread_.joinable()) membership_thread_.join();
  if (steward_thread_.joinable()) steward_thread_.join();
  if (steward_.is_idle()) (void)membership_.Leave();
}

}  // namespace leasekv::server
