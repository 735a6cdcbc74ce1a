// How a Router sends requests to several servers at once, and sends them again.

#include <unordered_map>
#include <unordered_set>

#include "client/cluster/fixed_list.h"
#include "client/cluster/router.h"
#include "common/transport/ruled_out.h"

namespace leasekv::client {
namespace {

using proto::Op;

// With several servers at work, it waits for each in turn for this long.
constexpr Duration kTurn = 1ms;
constexpr Duration kLongestPause = Deadline::kCancelInterval;
constexpr Duration kDoubtAfter = 500ms;

// Sending a set again after a later one of its key has been stored would swap the two. It counts as
// stored just before that one.
void SettleOvertakenSets(std::span<Call> calls) {
  const auto moved = [](const Call& call) {
    return call.status.code() == proto::kMoved || call.status.code() == proto::kWrongList;
  };
  if (std::none_of(calls.begin(), calls.end(), moved)) return;
  std::unordered_map<std::string_view, const Call*> later;
  for (size_t i = calls.size(); i-- > 0;) {
    Call& call = calls[i];
    if (call.request.op != Op::kSet || !call.done()) continue;
    if (!moved(call)) {
      later[call.key] = &call;
    } else if (later.contains(call.key)) {
      call.status = later[call.key]->status;
    }
  }
}

}  // namespace

// A server of a fixed list that has restarted refuses calls until it has joined the list again.
void Router::Execute(std::span<Call> calls, Deadline& deadline) {
  const auto uses_keys = [](const Call& call) {
    return proto::HasKey(call.request.op) || call.request.op == Op::kFlush;
  };
  Status failure = CheckTimeout(deadline.timeout());
  if (failure.ok()) failure = Follow(deadline);
  while (failure.ok()) {
    if (must_join_list_ && std::ranges::any_of(calls, uses_keys)) failure = JoinList(deadline);
    if (!failure.ok()) break;
    ExecuteOnce(calls, deadline);
    bool refused = false;
    for (Call& call : calls) {
      if (call.status.code() != proto::kWrongList) continue;
      refused = true;
      if (context_.list_id == proto::kAloneList)
        failure = Error(Code::kInvalidArgument, call.status.message());
      call.state = Call::State::kUnsent;
      call.status = {};
    }
    if (!refused) return;
    must_join_list_ = context_.list_id != proto::kAloneList;
  }
  for (Call& call : calls) {
    CheckArguments(call);
    if (!call.done()) call.Finish(failure);
  }
}

Status Router::JoinList(Deadline& deadline) {
  std::vector<ListedServer> servers;
  servers.reserve(peers_.size());
  for (const auto& peer : peers_) servers.push_back({peer->address, &peer->server});
  LEASEKV_RETURN_IF_ERROR(client::JoinList(servers, clock_, deadline));
  must_join_list_ = false;
  return {};
}

void Router::ExecuteOnce(std::span<Call> calls, Deadline& deadline) {
  Status failure;
  waiting_.clear();
  for (size_t i = 0; i < calls.size(); ++i) {
    CheckArguments(calls[i]);
    if (!calls[i].done()) waiting_.push_back(i);
  }
  Instant retry_at = Instant::min();
  Duration pause = kTurn / 2;
  for (size_t turn = 0; failure.ok(); ++turn) {
    if (deadline.Passed()) {
      failure = proto::NoAnswer(deadline);
      break;
    }
    if (!waiting_.empty() && (turn == 0 || clock_.Now() >= retry_at)) {
      const Duration before = deadline.Remaining();
      Distribute(calls, deadline);
      // The servers that answer get at least as much time as connecting to the others took.
      retry_at =
          clock_.Now() + std::max(pause, active_.empty() ? 0ns : before - deadline.Remaining());
      pause = std::min(2 * pause, kLongestPause);
    }
    const bool has_one_job = active_.size() + (waiting_.empty() ? 0 : 1) == 1;
    if (!active_.empty()) {
      Deadline slice(clock_, std::min(has_one_job ? kLongestPause : kTurn, deadline.Remaining()));
      active_[turn % active_.size()]->server.connection()->Wait(slice);
    } else if (!waiting_.empty()) {
      clock_.SleepFor(std::max(std::min(retry_at - clock_.Now(), deadline.Remaining()), 0ns));
    }
    std::erase_if(active_, [&](const auto& peer) { return Advance(*peer, calls); });
    if (active_.empty() && waiting_.empty()) return;
    if (deadline.timeout() - deadline.Remaining() > kDoubtAfter) directory_->Doubt();
    failure = Follow(deadline);
  }

  for (const auto& peer : std::exchange(active_, {})) {
    (void)peer->server.EndExchange(peer->calls, failure);
    Collect(*peer, calls, failure, /*is_final=*/false);
  }
  const std::string fault = directory_ ? directory_->Fault() : "";
  for (const size_t place : waiting_) {
    Call& call = calls[place];
    call.Finish(call.status.ok() ? failure : call.status);
    if (call.status.code() == proto::kMoved)
      call.status = Misdirected(call.status, /*has_map=*/map_->epoch != 0);
    if (!fault.empty()) call.status = Error(call.status.code(), call.status.message(), "; ", fault);
  }
}

// The calls for a server that is at work wait for it to finish.
void Router::Distribute(std::span<Call> calls, Deadline& deadline) {
  const auto peer_at = [&](std::string_view address) -> std::shared_ptr<Peer> {
    const cluster::Member* member = map_->Find(address);
    return member == nullptr ? nullptr : peers_[member - map_->members.data()];
  };
  std::vector<std::shared_ptr<Peer>> starting;
  std::erase_if(waiting_, [&](size_t place) {
    Call& call = calls[place];
    const uint16_t owner = owners_[cluster::ShardOf(call.key)];
    const std::shared_ptr<Peer> peer = !call.server.empty()                  ? peer_at(call.server)
                                       : owner != cluster::ShardMap::kNobody ? peers_[owner]
                                                                             : nullptr;
    if (!peer) {
      call.status = Error(proto::kMoved, "the map has no server for the call");
      if (!call.server.empty()) call.state = Call::State::kDone;
      return call.done();
    }
    if (peer->calls.empty()) {
      starting.push_back(peer);
    } else if (std::find(starting.begin(), starting.end(), peer) == starting.end()) {
      return false;
    }
    peer->calls.push_back(call);
    peer->originals.push_back(place);
    return true;
  });

  // Connecting may take a while, so the others' requests go first.
  std::stable_partition(starting.begin(), starting.end(),
                        [](const auto& peer) { return peer->server.connection() != nullptr; });
  for (const auto& peer : starting) {
    const Status begun = Begin(
        *peer, deadline, /*alone=*/starting.size() == 1 && active_.empty() && waiting_.empty());
    begun.ok() ? active_.push_back(peer) : Collect(*peer, calls, begun, !MayPass(begun));
  }
}

Status Router::Begin(Peer& peer, Deadline& deadline, bool alone) {
  peer.server.Upgrade();
  if (peer.server.connection() == nullptr) {
    // The first attempts are short, if other servers' calls are waiting.
    const Duration left = deadline.Remaining();
    Deadline attempt(clock_, alone ? left : std::min(left / 2, peer.connect_time),
                     &peer.should_stop);
    const Status connected = peer.server.EnsureConnected(attempt);
    // One call with a tiny timeout must not leave later ones too little time to connect in.
    if (attempt.Passed() && peer.connect_time < deadline.timeout())
      peer.connect_time = std::min(2 * peer.connect_time, deadline.timeout());
    LEASEKV_RETURN_IF_ERROR(connected);
  }
  Status begun = peer.server.connection()->Begin(peer.calls);
  if (!begun.ok()) (void)peer.server.EndExchange(peer.calls, begun);
  return begun;
}

// Returns whether its exchange is over.
bool Router::Advance(Peer& peer, std::span<Call> calls) {
  Connection& connection = *peer.server.connection();
  Status outcome = connection.Advance();
  if (outcome.ok() && !connection.is_over()) {
    if (!peer.gone) return false;
    outcome = Error(Code::kUnavailable, "the server has dropped out of the cluster");
  }
  const Status stop = peer.server.EndExchange(peer.calls, outcome);
  Collect(peer, calls, stop.ok() ? outcome : stop, !stop.ok());
  return true;
}

// Gives a server's calls back. Those that are not done have `failure` as their outcome if it is
// final, and else as the reason why they wait.
void Router::Collect(Peer& peer, std::span<Call> calls, const Status& failure, bool is_final) {
  SettleOvertakenSets(peer.calls);
  const Status why = failure.ok() ? failure : peer.Named(failure);
  for (size_t i = 0; i < peer.calls.size(); ++i) {
    Call& call = peer.calls[i];
    if (!call.done()) {
      // A server's own reason says more than that the time ran out while it was asked again.
      const bool keeps_reason =
          call.status.code() == proto::kMoved && failure.code() == Code::kDeadlineExceeded;
      if (!keeps_reason) call.status = why;
      if (is_final) call.state = Call::State::kDone;
    } else if (call.status.code() == proto::kMoved && call.server.empty()) {
      call.state = Call::State::kUnsent;
    } else if (call.status.code() == Code::kUnknownOutcome) {
      call.status = peer.Named(call.status);
    }
    if (!call.done()) waiting_.push_back(peer.originals[i]);
    calls[peer.originals[i]] = std::move(call);
  }
  peer.calls.clear();
  peer.originals.clear();
}

// It counts only if every member has done it under one map.
Status Router::Flush(Deadline& deadline) {
  bool touched = false;
  int64_t epoch = 0;
  std::unordered_set<std::string> flushed;  // At that epoch.
  while (true) {
    LEASEKV_ASSIGN_OR_RETURN(const std::vector<std::string> addresses, Addresses(deadline));
    if (std::exchange(epoch, map_->epoch) != map_->epoch) flushed.clear();
    std::vector<Call> calls;
    calls.reserve(addresses.size());
    for (const std::string& address : addresses) {
      if (!flushed.contains(address))
        calls.push_back({.request = {.op = Op::kFlush, .version = static_cast<uint64_t>(epoch)},
                         .server = address});
    }
    Execute(calls, deadline);

    Status failure =
        calls.empty() ? Error(Code::kUnavailable, "the cluster has no member") : Status();
    for (const Call& call : calls) {
      touched |= call.status.ok() || call.status.code() == Code::kUnknownOutcome ||
                 call.status.code() == proto::kMoved;
      if (call.status.ok()) flushed.emplace(call.server);
      if (failure.ok()) failure = call.status;
    }
    if (failure.ok()) return failure;
    if ((failure.code() != proto::kMoved && epoch == map_->epoch) || deadline.Passed()) {
      return touched ? Error(Code::kUnknownOutcome,
                             "not every server has been flushed: ", failure.message())
                     : failure;
    }
    directory_->Doubt();
    clock_.SleepFor(std::min(kLongestPause, deadline.Remaining() / 2));
  }
}

}  // namespace leasekv::client
