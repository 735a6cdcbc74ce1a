#include "server/cluster/node.h"

#include <glog/logging.h>

#include "common/thread.h"
#include "server/cluster/departure.h"
#include "server/net/forwarder.h"
#include "server/net/member_dialer.h"

namespace leasekv::server {
namespace {

void Log(const std::string& news) { LOG(WARNING) << "cluster: " << news; }

// Not less than a second, since a login takes etcd a tenth of that when it is idle.
Duration EtcdTimeout(const ClusterTimes& times) {
  return std::max<Duration>(times.call_timeout(), 1s);
}

}  // namespace

Node::Node(const ClusterOptions& options, const cluster::Member& self, Engine& engine,
           const Access& access)
    : times_{options.lease},
      name_(options.address.name),
      address_(self.address),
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

Result<std::unique_ptr<Node>> Node::Join(ClusterOptions options, const cluster::Member& self,
                                         Engine& engine, const Access& access,
                                         const std::optional<SavedMember>& former) {
  // The others may have read its term, and would remove it after that long.
  if (former && std::exchange(options.lease, former->term) != former->term) {
    Log(StrCat("it keeps its term of ", FormatDuration(former->term),
               "; for a new --etcd_lease, stop it with SIGTERM and start it again"));
  }
  std::unique_ptr<Node> node(new Node(options, self, engine, access));
  if (former) {
    node->keeps_its_place_ = true;  // Even if this start fails.
    node->membership_registry_.Resume(former->history);
    node->membership_.Resume(former->id);
    node->manager_.Resume(former->duties);
  }
  LEASEKV_RETURN_IF_ERROR(node->membership_registry_.CheckOneEtcd(/*moment=*/1s));
  LEASEKV_RETURN_IF_ERROR(node->membership_.Start());
  node->full_name_ = node->membership_registry_.FullName();
  node->manager_registry_.KeepToClusterOf(node->membership_registry_);
  LOG(INFO) << (former ? "is back in the cluster " : "joined the cluster ")
            << Escape(node->full_name_) << " as " << self.address;
  LEASEKV_ASSIGN_OR_RETURN(
      node->membership_thread_,
      StartThread("leasekv-etcd", [own = node.get()] { own->membership_.Run(); }));
  LEASEKV_ASSIGN_OR_RETURN(node->manager_thread_, StartThread("leasekv-shards", [own = node.get()] {
                             own->manager_.Run();
                           }));
  node->keeps_its_place_ = false;
  return node;
}

Result<bool> Node::IsStillMember(const ClusterOptions& options, const SavedMember& former) {
  cluster::EtcdRegistry registry(options.address, proto::kProtocolVersion,
                                 EtcdTimeout({former.term}));
  registry.Resume(former.history);
  const Result<cluster::Registry::HeartbeatReply> reply = registry.Heartbeat(former.id);
  if (reply.ok()) return reply->state == cluster::Registry::HeartbeatReply::State::kMember;
  return registry.is_displaced() ? Result<bool>(false) : reply.status();
}

bool Node::is_drained() const {
  const Membership::View view = membership_.view();
  const uint16_t self = view.map->NumberOf(view.id);
  return self != cluster::ShardMap::kNobody && view.map->members[self].draining;
}

void Node::Pause() {
  keeps_its_place_ = true;
  manager_.Pause();
  manager_thread_.join();
}

std::optional<SavedMember> Node::Save() {
  membership_.Stop();
  membership_registry_.http().Stop();
  membership_thread_.join();
  const Membership::View view = membership_.view();
  if (view.ended || view.id == 0) return std::nullopt;
  return SavedMember{
      name_, address_, view.id, times_.lease, membership_registry_.history(), manager_.duties()};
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
  if (manager_.is_idle() && !keeps_its_place_) (void)membership_.Leave();
}

}  // namespace leasekv::server
