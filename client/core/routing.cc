// How a Core follows the map, and where each call goes next.

#include "client/cluster/fixed_list.h"
#include "client/core/core.h"
#include "common/transport/ruled_out.h"
#include "proto/greeting.h"

namespace leasekv::client {
namespace {

// A member that has left the map may still answer what it has been sent.
constexpr Duration kRetirementTime = 100ms;
// A server of a list that is down holds up a join for this long, or as long as the call has waited.
constexpr Duration kShortestJoinWait = 250ms;

// The most connections to one server for the calls that MayHoldUpItsConnection.
constexpr int kSlowLanes = 4;
constexpr int kFirstRailLane = kSlowLanes + 1;

bool UsesKeys(const Call& call) {
  return call.command.Is(proto::kOnKey) || call.command.op == proto::Op::kFlush;
}

// A server of a fixed list cannot tell which keys are its own, so only the client can check this.
Status CheckKeysAreTogether(const std::vector<std::string_view>& keys,
                            const cluster::ShardMap& map) {
  const auto home_of = [&](std::string_view key) -> size_t {
    return map.is_fixed_list ? map.places[map.PlaceOf(key)].owner : map.PlaceOf(key);
  };
  const size_t home = home_of(keys.front());
  const auto apart =
      std::ranges::find_if(keys, [&](std::string_view key) { return home_of(key) != home; });
  if (apart == keys.end()) return {};
  return Error(Code::kInvalidArgument, "the keys ", Quote(keys.front()), " and ", Quote(*apart),
               map.is_fixed_list
                   ? " are on different servers of the list, so they cannot change atomically; "
                     "use one server, or a cluster and one {tag} in all of the keys"
                   : " are in different shards, so they cannot change atomically; give all of the "
                     "keys one {tag}");
}

Status UnknownOutcome(const Call& call, const Status& why) {
  if (call.command.op == proto::Op::kBackup) {
    return Error(Code::kUnknownOutcome,
                 "the backup was asked for, but not answered: ", why.message(),
                 "; it is whole if its folder appears in the server's --backup_dir");
  }
  return Error(
      Code::kUnknownOutcome, "the write was sent but not answered: ",
      why.message().empty() ? why.ToString() : why.message(),
      "; it may yet take effect, so repeat it only if that is harmless, or with CompareAndSet");
}

}  // namespace

// A round is one pass of Dispatch over some calls of `job`.
void Core::BeginRound(Job* job) {
  ++round_;
  if (!directory_) {
    const Environment& environment = context().environment();
    const auto open = [this, &environment](Deadline& deadline) -> Status {
      LEASEKV_ASSIGN_OR_RETURN(opened_, environment.open_directory(deadline));
      return {};
    };
    if (!opening_)
      opening_.emplace(open, Attempts::Limits{.first_time = context().options().timeout}, clock_,
                       environment.spawn);
    if (!opening_->Poll(mode_ == Mode::kBlocking ? &job->deadline_ : nullptr)) return;
    directory_ = std::move(opened_);
  }
  if (directory_->version() != map_version_) TakeNewMap();
}

void Core::TakeNewMap() {
  map_version_ = directory_->version();
  const Directory::Map former = std::exchange(shared_.map, directory_->map());
  for (auto next = peers_.begin(); next != peers_.end();) {
    const auto peer = next++;
    if (former->cluster == map()->cluster && map()->Find(peer->first.first) != nullptr) {
      peer->second->AttachCache();
    } else {
      retired_.emplace_back(std::move(peers_.extract(peer).mapped()),
                            clock_.Now() + kRetirementTime);
    }
  }
  members_.clear();
  for (const cluster::Member& member : map()->members)
    members_.push_back(&PeerAt(member.address, /*lane=*/0));
  if (has_one_server_) return;
  owners_.resize(cluster::kShards);
  std::ranges::transform(map()->places, owners_.begin(), &cluster::ShardMap::Place::owner);
}

void Core::CloseRetired() {
  const Instant now = clock_.Now();
  for (const auto& [peer, close_at] : retired_) {
    if (now >= close_at)
      peer->Disconnect(Error(Code::kUnavailable, "the server has dropped out of the cluster"));
  }
  SettleReturned();
  std::erase_if(retired_, [](const auto& gone) {
    return gone.first->StopConnecting() && !gone.first->has_calls();
  });
}

Peer& Core::PeerAt(const std::string& address, int lane) {
  std::unique_ptr<Peer>& peer = peers_[{address, lane}];
  if (!peer) {
    peer = std::make_unique<Peer>(
        shared_, address,
        lane >= kFirstRailLane ? std::optional<size_t>(lane - kFirstRailLane) : std::nullopt);
  }
  return *peer;
}

// Where jobs share a core, the calls that could hold up others keep off its first connection. Each
// takes an idle one, or else the one that was answered last, since that is least likely to be
// stuck.
Peer* Core::Route(const Call& call) {
  const bool is_slow = mode_ == Mode::kEvents && call.MayHoldUpItsConnection();
  if (call.server == nullptr && !is_slow) return OwnerOf(call.command.key);
  const cluster::Member* member =
      call.server != nullptr ? map()->Find(*call.server) : map()->OwnerOf(call.command.key);
  if (member == nullptr) return nullptr;
  if (!is_slow) return &PeerAt(member->address, /*lane=*/0);
  Peer* best = nullptr;
  for (int lane = 1; lane <= kSlowLanes; ++lane) {
    Peer& peer = PeerAt(member->address, lane);
    if (!peer.has_calls() && !(peer.connection() != nullptr && peer.connection()->awaits_replies()))
      return &peer;
    if (best == nullptr || peer.connection()->last_answered() > best->connection()->last_answered())
      best = &peer;
  }
  return best;
}

// A batch's large values take turns among the links that are up. The others connect in the
// background, so a device that is down or out of reach delays nothing.
Peer* Core::SpreadOverRails(const Call& call, Peer& usual) {
  const std::string& address = map()->OwnerOf(call.command.key)->address;
  std::vector<Peer*> links;
  if (usual.connection() != nullptr) links.push_back(&usual);
  for (size_t number = 0; number < usual.rails(); ++number) {
    Peer& rail = PeerAt(address, kFirstRailLane + static_cast<int>(number));
    const bool is_up = rail.connection() != nullptr || rail.Connect(round_, nullptr);
    if (is_up && rail.IsFreeFor(call.job)) links.push_back(&rail);
  }
  // The batch would wait for the share of a slower port.
  const auto rate_of = [](const Peer* link) { return link->connection()->channel().rate(); };
  const double best_rate = links.empty() ? 0 : rate_of(std::ranges::max(links, {}, rate_of));
  std::erase_if(links, [&](const Peer* link) { return rate_of(link) < best_rate; });
  return links.empty() ? &usual : links[(&call - call.job->calls_.data()) % links.size()];
}

void Core::Dispatch(Call& call) {
  Job& job = *call.job;
  const proto::Op op = call.command.op;
  if (call.turn && !key_order_.MayGo(call)) return;
  if (job.has_unknown_write_ && call.command.writes() && op != proto::Op::kFlush) {
    return Complete(call, Error(Code::kUnavailable,
                                "not sent, because an earlier write of the batch went unanswered"));
  }
  if (!directory_)
    return opening_->running() ? Retry(call, opening_->failure())
                               : OnFailure(call, opening_->failure());
  if (op == Call::kConnect && call.server == nullptr) return Complete(call, {});
  if (call.all_keys != nullptr && !has_one_server_) {
    if (Status apart = CheckKeysAreTogether(*call.all_keys, *map()); !apart.ok())
      return Complete(call, std::move(apart));
  }
  if (must_join_list_ && UsesKeys(call)) return AwaitList(call);

  if (mode_ == Mode::kEvents && call.command.modifiers == &proto::kNoModifiers &&
      call.command.Is(proto::kFetches) && !call.command.writes())
    call.command.modifiers = &kOneMessage;
  Peer* peer = Route(call);
  if (peer == nullptr) {
    Status moved = Error(proto::kMoved, "the map has no server for the call");
    return call.server != nullptr ? Complete(call, std::move(moved))
                                  : Retry(call, std::move(moved));
  }
  if (RecordInfo info; has_cache_ && call.fetches_whole_value() && call.tried == Tried::kNothing &&
                       call.result.string() != nullptr &&
                       peer->GetLocal(call.command.key, call.result.string(), &info)) {
    call.result.Resize(call.result.string()->size());
    call.reply.version = info.version;
    call.reply.flags = info.flags;
    return Complete(call, {});
  }
  if (peer->rails() > 0 && job.calls_.size() > 1 && call.server == nullptr && call.IsWorthARail())
    peer = SpreadOverRails(call, *peer);
  if (peer->connection() == nullptr && !Connect(*peer, call))
    return peer->connecting() ? Retry(call, peer->failure()) : OnFailure(call, peer->failure());
  if (op == Call::kConnect) return Complete(call, {});
  peer->Add(call);
  if (call.turn) key_order_.OnUnderWay(call);
  if (!peer->linked()) active_.PushBack(*peer);
}

// An attempt may block only where it holds up no other server's calls, and no change of the map.
bool Core::Connect(Peer& peer, const Call& call) {
  Job& job = *call.job;
  if (mode_ != Mode::kBlocking || !(has_one_server_ || call.command.op == Call::kConnect))
    return peer.Connect(round_, nullptr);
  if (has_one_server_) return peer.Connect(round_, &job.deadline_);
  const Instant now = clock_.Now();
  job.since_ = std::min(job.since_, now);
  Deadline step(clock_, std::min(job.deadline_.Remaining(), job.limit_ - (now - job.since_)),
                job.cancelled_);
  return peer.Connect(round_, &step);
}

// A server of a fixed list that has restarted refuses keys until a client has it join again.
void Core::AwaitList(Call& call) {
  const Instant since = call.job->since_;
  if (since <= join_ended_at_ && !join_failure_.ok() && !IsTransient(join_failure_))
    return Complete(call, join_failure_);
  if (!join_ || join_->done()) {
    Job& join = join_.emplace(clock_, context().options().timeout, nullptr);
    const Duration waited = since == Instant::max() ? 0ns : clock_.Now() - since;
    join.core_ = this;
    join.task_ = JoinList(join, map()->Addresses(), std::max(waited, kShortestJoinWait));
    join.waiter_ = join.task_.handle();
    ready_.PushBack(join);
  }
  Retry(call, IsTransient(join_failure_) ? join_failure_ : Status());
}

void Core::Retry(Call& call, Status why) {
  // A server's own reason says more than that a later attempt ran out of time.
  if (call.status.code() != proto::kMoved || why.code() != Code::kDeadlineExceeded)
    call.status = std::move(why);
  call.state = Call::State::kUnsent;
  Job& job = *call.job;
  if (job.to_retry_.empty()) unscheduled_.PushBack(job);
  job.to_retry_.PushBack(call);
}

// For a call that could not reach its server, and has changed nothing.
void Core::OnFailure(Call& call, const Status& why) {
  const bool is_final = !why.ok() && why.code() != Code::kDeadlineExceeded &&
                        (why.code() != Code::kUnavailable || call.fails_fast);
  is_final ? Complete(call, why) : Retry(call, why);
}

void Core::SettleReturned() {
  while (Call* const next = shared_.returned.PopFront()) {
    Call& call = *next;
    Peer& peer = *std::exchange(call.peer, nullptr);
    const Code code = call.status.code();
    if (call.job->is_remnant_) {
      Complete(call, {});
    } else if (call.state == Call::State::kSent && call.command.writes()) {
      call.job->has_unknown_write_ = true;
      Complete(call, UnknownOutcome(call, call.status));
    } else if (!call.done()) {
      OnFailure(call, Status(call.status));
    } else if (const bool is_loaded = call.command.modifiers == &kLoadForReader;
               code == proto::kOverSizeLimit &&
               (is_loaded || call.command.modifiers == &kOneMessage)) {
      call.command.modifiers = &kAnySize;
      call.state = Call::State::kUnsent;
      call.status = {};
      call.tried = is_loaded ? Tried::kLocalCache : Tried::kServerMemory;
      granted_.PushBack(call);
    } else if (code == proto::kMoved && call.server == nullptr) {
      if (!map()->is_fixed_list) {
        Retry(call, call.status);
        continue;
      }
      Complete(call, Error(Code::kUnavailable, call.status.message(),
                           "; connect to the whole cluster, as etcd://HOST:PORT/NAME"));
    } else if (code == proto::kWrongList) {
      if (map()->is_fixed_list && !has_one_server_ && UsesKeys(call)) {
        must_join_list_ = true;
        Retry(call, {});
        continue;
      }
      Complete(call, Error(Code::kInvalidArgument, call.status.message()));
    } else {
      if (code == Code::kOk) peer.OnSuccess(call);
      Complete(call, std::move(call.status));
    }
  }
}

// The outcome of a call whose time has run out. `sent_to` is null unless it was on a connection.
Status Core::WhyLate(const Call& call, const Peer* sent_to) {
  const Peer* const peer = sent_to != nullptr || !map() ? sent_to : Route(call);
  Status why = proto::NoAnswer(call.job->deadline_);
  if (peer != nullptr && peer->connection() == nullptr && sent_to == nullptr &&
      !call.job->deadline_.cancelled()) {
    why = Error(Code::kDeadlineExceeded, "the server did not answer an attempt to connect within ",
                FormatDuration(call.job->deadline_.timeout()),
                "; check that its name resolves, and that it runs");
  }
  if (peer != nullptr) why = peer->Named(why);
  if (call.state == Call::State::kSent && call.command.writes()) {
    call.job->has_unknown_write_ = true;
    return UnknownOutcome(call, why);
  }
  if (call.job->deadline_.cancelled()) return why;
  if (call.status.code() == proto::kMoved) {
    why = Error(Code::kUnavailable, call.status.message(),
                "; leasekv-cli cluster status shows the members");
  } else if (sent_to == nullptr && !call.status.message().empty()) {
    why = call.status;
  }
  const std::string fault = directory_ ? directory_->Fault() : "";
  return fault.empty() ? why : Error(why.code(), why.message(), "; ", fault);
}

}  // namespace leasekv::client
