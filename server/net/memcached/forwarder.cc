#include "server/net/memcached/forwarder.h"

#include "common/transport/socket.h"

namespace leasekv::server::memcached {
namespace {

constexpr size_t kMaxLinks = 8;
constexpr Duration kRetryPause = 5ms;
// With no progress. It outlasts the default lease, so a command survives its server's death.
constexpr Duration kPatience = 12s;

}  // namespace

void Forwarder::Begin(Errand errand, bool again, ServerTime now) {
  errand_ = std::move(errand);
  under_way_ = false;
  tried_here_ = true;
  refused_.clear();
  members_flushed_ = 0;
  retry_at_ = now;
  if (again) return;
  give_up_at_ = now + kPatience;
  failure_ = Status();
}

Forwarder::Step Forwarder::Advance(TcpStream& client, ServerTime now) {
  if (!under_way_) return now < retry_at_ ? Step::kWaiting : Send(now);
  auto& [member, upstream, identity] = links_.front();
  Upstream::Step step = upstream.Advance(client);
  if (step == Upstream::Step::kWaiting &&
      (now >= give_up_at_ ||
       membership_.view().map->NumberOf(member) == cluster::ShardMap::kNobody)) {
    step = upstream.HowFar();
  }
  switch (step) {
    case Upstream::Step::kBusy:
      if (upstream.HowFar() == Upstream::Step::kBroken) give_up_at_ = now + kPatience;
      return Step::kBusy;
    case Upstream::Step::kWaiting:
      return Step::kWaiting;
    case Upstream::Step::kDone:
      return OnDone();
    case Upstream::Step::kBroken:
      return Step::kBroken;
    case Upstream::Step::kUnknown:
      if (errand_.repeatable) break;
      links_.pop_front();
      failure_ = Error(Code::kUnknownOutcome,
                       "the key's server did not answer; the command may have taken effect");
      return Step::kFailed;
    case Upstream::Step::kNotDone:
      break;
  }
  if (upstream.tokens_differ()) return OnRefused();
  if (!upstream.IsReady()) links_.pop_front();
  return TryLater(
      Error(Code::kUnavailable,
            "the key's server does not answer for it; check etcd and leasekv-cli cluster status"),
      now);
}

Forwarder::Step Forwarder::Send(ServerTime now) {
  const Membership::View view = membership_.view();
  if (!flush_map_ || flush_map_->epoch != view.map->epoch) members_flushed_ = 0;
  flush_map_ = view.map;
  const bool flush = errand_.key.empty();
  const cluster::ShardMap& map = *view.map;
  const cluster::Member* member =
      flush && !map.members.empty() ? &map.members[members_flushed_] : map.OwnerOf(errand_.key);
  if (member == nullptr || (!flush && member->id == view.id)) {
    if (!tried_here_) return Step::kTryHere;
    return TryLater(
        Error(Code::kUnavailable,
              "no server answers for the key; check etcd and leasekv-cli cluster status"),
        now);
  }
  if (member->memcached_port == 0) {
    failure_ = Error(Code::kUnavailable, "the member at ", Escape(member->address),
                     " has no --memcached_port; give every member one");
    return Step::kFailed;
  }
  if (Status refused = Connect(*member); !refused.ok()) return TryLater(std::move(refused), now);
  links_.front().upstream.Begin(map.epoch, errand_.line, errand_.data, errand_.hidden_reply);
  under_way_ = true;
  return Step::kBusy;
}

// Leaves a link to the member at the front.
Status Forwarder::Connect(const cluster::Member& member) {
  const auto held = std::find_if(links_.begin(), links_.end(),
                                 [&](const Link& link) { return link.member == member.id; });
  if (held != links_.end()) {
    links_.splice(links_.begin(), links_, held);
    if (held->upstream.IsReady()) return {};
    links_.pop_front();
  }
  LEASEKV_ASSIGN_OR_RETURN(const HostPort name, ParseHostPort(member.address, 0));
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Endpoint> found,
                           Endpoint::Resolve({name.host, member.memcached_port}));
  LEASEKV_ASSIGN_OR_RETURN(Fd socket, StartConnectingTcp(found.front()));
  watch_(socket.get());
  if (links_.size() == kMaxLinks) links_.pop_back();
  std::optional<TlsKey> key = NextKey();
  std::string identity = key ? key->identity : "";
  links_.push_front(
      {member.id, Upstream(std::move(socket), std::move(key), cluster_id_), std::move(identity)});
  return {};
}

std::optional<TlsKey> Forwarder::NextKey() const {
  for (TlsKey& key : access_.OwnKeys()) {
    if (std::ranges::find(refused_, key.identity) == refused_.end()) return std::move(key);
  }
  return std::nullopt;
}

// The command has not been sent, so it may go again with another token.
Forwarder::Step Forwarder::OnRefused() {
  refused_.push_back(std::move(links_.front().identity));
  links_.pop_front();
  under_way_ = false;
  if (NextKey()) return Step::kBusy;
  failure_ = Error(Code::kPermissionDenied,
                   "the key's server does not share this server's token; give every member the "
                   "same token files");
  return Step::kFailed;
}

Forwarder::Step Forwarder::OnDone() {
  under_way_ = false;
  refused_.clear();
  failure_ = Status();
  if (links_.front().upstream.passed_error()) return Step::kFailed;
  return errand_.key.empty() && ++members_flushed_ < flush_map_->members.size() ? Step::kBusy
                                                                                : Step::kDone;
}

Forwarder::Step Forwarder::TryLater(Status why, ServerTime now) {
  membership_.Hurry();
  under_way_ = tried_here_ = false;
  refused_.clear();
  retry_at_ = now + kRetryPause;
  failure_ = std::move(why);
  return now < give_up_at_ ? Step::kWaiting : Step::kFailed;
}

}  // namespace leasekv::server::memcached
