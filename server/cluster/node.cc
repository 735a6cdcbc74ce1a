#include "server/cluster/node.h"

#include <glog/logging.h>

#include "common/thread.h"
#include "common/transport/ruled_out.h"
#include "server/cluster/departure.h"
#include "server/net/forwarder.h"

namespace leasekv::server {
namespace {

void Log(const std::string& news) { LOG(WARNING) << "cluster: " << news; }

// Not less than a second, since a login takes etcd a tenth of that when it is idle.
Duration EtcdTimeout(const ClusterTimes& times) {
  return std::max<Duration>(times.call_timeout(), 1s);
}

// Offers each of this server's tokens in turn, as they are at the time.
class MemberDialer final : public client::Dialer {
 public:
  MemberDialer(std::string address, std::string cluster, const Access& access)
      : address_(std::move(address)), cluster_(std::move(cluster)), access_(access) {}

  Result<client::Link> Dial(Deadline& deadline) override {
    LEASEKV_ASSIGN_OR_RETURN(const HostPort member, ParseHostPort(address_, proto::kDefaultPort));
    std::vector<std::string> tokens = access_.OwnTokens();
    if (tokens.empty()) tokens.emplace_back();
    for (std::string& token : tokens) {
      const Options options{.transport = Transport::kTcp, .auth_token = std::move(token)};
      Result<client::Link> link =
          client::NewNetworkDialer(member, options, cluster_)->Dial(deadline);
      if (link.status().code() != Code::kPermissionDenied) return link;
    }
    return Error(
        kRuledOut,
        "that member does not share this server's token; give every member the same token files");
  }

 private:
  const std::string address_;
  const std::string cluster_;
  const Access& access_;
};

}  // namespace

Node::Node(const ClusterOptions& options, const cluster::Member& self, Engine& engine,
           const Access& access)
    : times_{options.lease},
      engine_(engine),
      ownership_(engine.JoinCluster()),
      membership_registry_(options.address, proto::kProtocolVersion, EtcdTimeout(times_)),
      manager_registry_(options.address, proto::kProtocolVersion, EtcdTimeout(times_)),
      membership_(membership_registry_, self, engine, ownership_, times_, SystemClock(), Log),
      members_({.timeout = Forwarder::kTimeout},
               membership_.ClientEnvironment(
                   [this, &access](const std::string& address, const std::string&) {
                     return std::make_shared<MemberDialer>(address, full_name_, access);
                   })),
      manager_(
          membership_, manager_registry_, engine, ownership_,
          [this](const std::string& address) {
            return members_.environment().dialer_for(address, "");
          },
          times_, SystemClock(), Log) {}

Result<std::unique_ptr<Node>> Node::Join(const ClusterOptions& options, const cluster::Member& self,
                                         Engine& engine, const Access& access) {
  std::unique_ptr<Node> node(new Node(options, self, engine, access));
  LEASEKV_RETURN_IF_ERROR(node->membership_registry_.CheckOneEtcd(/*moment=*/1s));
  LEASEKV_RETURN_IF_ERROR(node->membership_.Start());
  node->full_name_ = node->membership_registry_.FullName();
  node->manager_registry_.KeepToClusterOf(node->membership_registry_);
  LOG(INFO) << "joined the cluster " << Escape(node->full_name_) << " as " << self.address;
  LEASEKV_ASSIGN_OR_RETURN(
      node->membership_thread_,
      StartThread("leasekv-etcd", [own = node.get()] { own->membership_.Run(); }));
  LEASEKV_ASSIGN_OR_RETURN(node->manager_thread_, StartThread("leasekv-shards", [own = node.get()] {
                             own->manager_.Run();
                           }));
  return node;
}

void Node::Leave(const Deadline::Cancelled& interrupted) {
  const Status outcome =
      Departure(membership_, manager_, engine_, ownership_, times_, SystemClock(), interrupted)
          .Run();
  LOG_IF(INFO, outcome.ok()) << "has left the cluster, and lost no record";
  if (!outcome.ok()) Log(std::string(outcome.message()));
  membership_registry_.http().Stop();  // Nothing more is worth a wait for etcd.
}

Node::~Node() {
  membership_.Stop();
  manager_.Stop();
  manager_registry_.http().Stop();
  if (membership_thread_.joinable()) membership_thread_.join();
  if (manager_thread_.joinable()) manager_thread_.join();
  if (manager_.is_idle()) (void)membership_.Leave();
}

}  // namespace leasekv::server
