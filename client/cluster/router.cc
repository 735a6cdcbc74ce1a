// How a Router follows the map, and reads.

#include "client/cluster/router.h"

#include <map>

namespace leasekv::client {

Status Router::Connect(Deadline& deadline) {
  LEASEKV_RETURN_IF_ERROR(Follow(deadline));
  Status first_failure;
  const uint64_t first = clock_.Now().time_since_epoch() / 1us;  // So that clients spread out.
  for (size_t i = 0; i < peers_.size(); ++i) {
    Peer& peer = *peers_[(first + i) % peers_.size()];
    Deadline share = deadline.Share(static_cast<int64_t>(std::min<size_t>(peers_.size() - i, 4)));
    Status status = peer.server.Connect(share);
    if (status.ok()) return status;
    if (first_failure.ok()) first_failure = peer.Named(status);
  }
  return first_failure;
}

Status Router::TakeNewMap(Deadline& deadline) {
  if (fork_.forked()) {
    fork_ = {};
    may_cache_ = false;
    directory_.reset();
    peers_.clear();
  }
  if (!directory_) {
    LEASEKV_ASSIGN_OR_RETURN(directory_, means_.open_directory(deadline));
  }
  version_ = directory_->version();
  const auto former = std::exchange(map_, directory_->map());
  for (size_t shard = 0; shard < cluster::kShards; ++shard)
    owners_[shard] = map_->places[shard].owner;
  if (map_->is_fixed_list) {
    std::vector<std::string> list;
    for (const cluster::Member& member : map_->members) list.push_back(member.address);
    context_.list_id = proto::ListId(list);
    must_join_list_ = context_.list_id != proto::kAloneList;
  }

  std::map<std::string_view, std::shared_ptr<Peer>> known;
  for (std::shared_ptr<Peer>& peer : std::exchange(peers_, {})) {
    peer->gone = true;
    if (former->cluster == map_->cluster) known[peer->address] = peer;
  }
  for (const cluster::Member& member : map_->members) {
    std::shared_ptr<Peer>& peer = known[member.address];
    if (!peer) peer = NewPeer(member.address);
    peer->gone = false;
    if (may_cache_ && means_.cache_for)
      peer->server.UseCache(means_.cache_for(member.address, map_->cluster, map_->members.size()));
    peers_.push_back(peer);
  }
  return {};
}

std::shared_ptr<Router::Peer> Router::NewPeer(const std::string& address) {
  auto peer = std::make_shared<Peer>(context_, address, means_.dialer_for(address, map_->cluster),
                                     map_->members.size());
  peer->should_stop = [this, address] {
    directory_->Doubt();
    return context_.IsCancelled() || directory_->map()->Find(address) == nullptr;
  };
  return peer;
}

bool Router::GetLocal(std::string_view key, std::string* value, RecordInfo* info) {
  if (!means_.cache_for || peers_.empty() || directory_->version() != version_ || must_join_list_)
    return false;
  Peer* peer = OwnerOf(key);
  return peer != nullptr && peer->server.GetLocal(key, value, info);
}

// A server that has lost its trust is asked by request, where waiting for it holds up no other.
void Router::Fetch(std::span<const Get> gets, Deadline& deadline) {
  const bool has_map = Follow(deadline).ok() && !must_join_list_;
  if (Peer* peer = has_map && gets.size() == 1 ? OwnerOf(gets[0].key) : nullptr;
      peer != nullptr && !peer->server.waits_for_reads()) {
    peer->server.StartReads(gets, deadline);
    return peer->server.FinishReads(gets, deadline, /*may_ping=*/false, unanswered_);
  }
  reading_.clear();
  for (const Get& get : gets) {
    Peer* peer = has_map ? OwnerOf(get.key) : nullptr;
    if (peer != nullptr && peer->gets.empty()) reading_.push_back(peer);
    (peer != nullptr ? peer->gets : unanswered_).push_back(get);
  }
  for (Peer* peer : reading_) peer->server.StartReads(peer->gets, deadline);
  for (Peer* peer : reading_) {
    // A READ of a dead host ends when that leaves the map, or while others still have time.
    const Duration time = peer->server.waits_for_reads()
                              ? deadline.Remaining() / (reading_.size() > 1 ? 2 : 1)
                              : deadline.timeout();
    Deadline share(clock_, time, &peer->should_stop);
    peer->server.FinishReads(peer->gets, share, /*may_ping=*/false, unanswered_);
    peer->gets.clear();
  }
}

void Router::AskForUnanswered(Deadline& deadline) {
  const std::vector<Get> gets = std::exchange(unanswered_, {});
  std::vector<Call> calls;
  calls.reserve(gets.size());
  for (const Get& get : gets) calls.push_back(CallFor(get));
  context_.counters.messages += calls.size();
  Execute(calls, deadline);
  for (size_t i = 0; i < calls.size(); ++i) {
    Peer* owner = TakeReply(gets[i], calls[i]) ? OwnerOf(gets[i].key) : nullptr;
    if (owner != nullptr)
      owner->server.OnHit(gets[i], {calls[i].reply.version, calls[i].reply.flags});
  }
}

Result<std::vector<std::string>> Router::Addresses(Deadline& deadline) {
  LEASEKV_RETURN_IF_ERROR(Follow(deadline));
  std::vector<std::string> addresses;
  for (const auto& peer : peers_) {
    if (std::find(addresses.begin(), addresses.end(), peer->address) == addresses.end())
      addresses.push_back(peer->address);
  }
  return addresses;
}

void Router::ForEachServer(const std::function<void(ServerClient&)>& visit) {
  for (auto peer = peers_.begin(); peer != peers_.end(); ++peer) {
    if (std::find(peers_.begin(), peer, *peer) == peer) visit((*peer)->server);
  }
}

}  // namespace leasekv::client
