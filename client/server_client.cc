#include "client/server_client.h"

#include <algorithm>

namespace leasekv::client {
namespace {

using proto::Op;

constexpr Duration kFirstAttemptTime = 3s;
constexpr Duration kRefusalStands = 2 * BackOff::kLongestPause;
constexpr size_t kLeastAddressCacheBytes = 64 * kKiB;

Status ArgumentsOf(const Call& call) {
  const Op op = call.request.op;
  if (proto::HasKey(op) || op == Op::kLeases || !call.key.empty()) {
    LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(call.key.size()));
  }
  LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(call.lease_for));
  return proto::CheckTtl(Duration(call.request.ttl_ns));
}

}  // namespace

void CheckArguments(Call& call) {
  if (Status bad = ArgumentsOf(call); !bad.ok()) call.Finish(std::move(bad));
}

Status Misdirected(const Status& moved, bool has_map) {
  return Error(Code::kUnavailable, moved.message(),
               has_map ? "; leasekv-cli cluster status shows the members"
                       : "; connect to the whole cluster, as etcd://HOST:PORT/NAME");
}

Call CallFor(const Get& get) {
  return {.request = {.op = Op::kGet}, .key = get.key, .reply_value = get.value};
}

bool TakeReply(const Get& get, Call& call) {
  if (!call.status.ok()) get.value.Resize(0);
  *get.status = get.value.overflowed() ? BufferTooShort(get.value.size(), get.value.capacity())
                                       : std::move(call.status);
  if (get.status->ok() && get.info != nullptr) *get.info = {call.reply.version, call.reply.flags};
  return get.status->ok();
}

ServerClient::ServerClient(Context& context, std::unique_ptr<Dialer> dialer, size_t servers)
    : context_(context),
      clock_(context.clock),
      dialer_(std::move(dialer)),
      address_cache_bytes_(
          std::max(context.options.address_cache_bytes / servers,
                   std::min(context.options.address_cache_bytes, kLeastAddressCacheBytes))),
      back_off_(clock_.Now()) {}

ServerClient::~ServerClient() {
  if (fork_.forked()) LeaveToParent();
  UseCache(nullptr);
  SendLastRenewals();
}

void ServerClient::SendLastRenewals() {
  if (!connection_) return;
  connection_->SendRenewals(/*even_if_none=*/true);
  connection_->channel().Flush();
}

void ServerClient::UseCache(std::shared_ptr<ValueCache> cache) {
  if (cache == cache_) return;
  if (cache_) cache_->table().RemoveReader(*cache_reader_);
  cache_ = std::move(cache);
  if (cache_) cache_reader_ = &cache_->table().AddReader();
}

// The connection is never destroyed: that would end it for the parent too. The local cache has
// lost the thread that answers recalls.
void ServerClient::LeaveToParent() {
  fork_ = {};
  reader_.reset();
  [[maybe_unused]] const Connection* parents = connection_.release();
  [[maybe_unused]] const Upgrader* threadless = upgrader_.release();
  cache_.reset();
}

Status ServerClient::Connect(Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(Link link, dialer_->Dial(deadline));
  if (link.may_improve && !upgrader_) {
    upgrader_ = std::make_unique<Upgrader>(*dialer_, clock_);
    for (const auto& [end, buffer] : context_.buffers.by_end()) upgrader_->Register(buffer);
  }
  // One that cannot be pinned now still works, with a copy.
  for (const auto& [end, buffer] : context_.buffers.by_end()) (void)link.channel->Register(buffer);
  return Use(std::move(link));
}

void ServerClient::PollUpgrader() {
  if (std::optional<Link> faster = upgrader_->Poll()) (void)Use(std::move(*faster));
  if (upgrader_->finished()) upgrader_.reset();
}

// If this fails, a connection that is in use stays.
Status ServerClient::Use(Link link) {
  const Options& options = context_.options;
  const bool one_sided = options.one_sided_gets && link.channel->readable_bytes() != 0;
  Mapping address_memory;
  if (one_sided && address_cache_bytes_ != 0) {
    // Twice the index is enough for every key, and a smaller table has fewer cache misses.
    const uint64_t enough = 2 * link.geometry.bucket_count * sizeof(proto::Bucket);
    LEASEKV_ASSIGN_OR_RETURN(address_memory,
                             Mapping::Private(std::min(address_cache_bytes_, enough)));
    if (options.numa_node) LEASEKV_RETURN_IF_ERROR(address_memory.PreferNode(*options.numa_node));
  }
  SendLastRenewals();
  reader_.reset();
  if (upgrader_) upgrader_->Follow(link);
  last_failure_ = {};
  context_.transport = link.transport;
  context_.transport_reason = link.reason;
  context_.counters.reconnects += std::exchange(has_connected_, true) ? 1 : 0;
  if (context_.list_id != proto::kAloneList)
    link.channel->Send(BytesOf(proto::Request{.op = Op::kList, .version = context_.list_id}), {});
  connection_ = std::make_unique<Connection>(std::move(link), clock_, context_.counters);
  if (one_sided)
    reader_.emplace(*connection_, std::move(address_memory), clock_, context_.counters);
  return {};
}

Status ServerClient::Register(std::span<char> buffer) {
  if (fork_.forked()) LeaveToParent();
  if (upgrader_) upgrader_->Register(buffer);
  return connection_ ? connection_->channel().Register(buffer) : Status();
}

void ServerClient::Unregister(std::span<char> buffer, Deadline& deadline) {
  if (fork_.forked()) LeaveToParent();
  if (upgrader_) upgrader_->Unregister(buffer, deadline);
  if (connection_) connection_->channel().Unregister(buffer, deadline);
}

// The back-off grows until a request is answered, and outlasts the call: many short calls do not
// add up to a storm.
void ServerClient::Disconnect(const Status& why) {
  reader_.reset();
  connection_.reset();
  last_failure_ = why;
  back_off_.OnFailure(clock_.Now());
}

Status ServerClient::EnsureConnected(Deadline& deadline) {
  if (connection_) return {};
  if (clock_.Now() < back_off_.next_attempt()) return last_failure_;
  Status status = Connect(deadline);
  if (status.code() == Code::kUnavailable) refusal_stands_until_ = clock_.Now() + kRefusalStands;
  if (status.ok()) {
    refusal_stands_until_ = Instant::min();
    return status;
  }
  // An attempt near the end of a call may have had too little time to be refused again.
  const bool says_less =
      status.code() == Code::kDeadlineExceeded && clock_.Now() < refusal_stands_until_;
  Disconnect(says_less ? last_failure_ : status);
  return deadline.cancelled() ? status : last_failure_;
}

// An attempt whose packets were lost must not use up a long timeout.
Status ServerClient::Reconnect(Deadline& deadline) {
  for (Duration attempt_time = kFirstAttemptTime;;) {
    const Duration pause = std::min(back_off_.next_attempt() - clock_.Now(), deadline.NextSleep());
    if (pause > 0ns) clock_.SleepFor(pause);
    // After fork there is no connection, although nothing has failed.
    if (deadline.Passed()) return last_failure_.ok() ? proto::NoAnswer(deadline) : last_failure_;
    if (clock_.Now() < back_off_.next_attempt()) continue;
    const int64_t attempts_left = deadline.Remaining() / attempt_time;
    Deadline attempt = deadline.Share(std::max<int64_t>(attempts_left, 1));
    Status status = EnsureConnected(attempts_left > 1 ? attempt : deadline);
    if (status.code() == Code::kDeadlineExceeded && attempts_left > 1 && !attempt.cancelled()) {
      attempt_time *= 2;
    } else if (status.code() != Code::kUnavailable) {
      return status;
    }
  }
}

void ServerClient::Execute(std::span<Call> calls, Deadline& deadline) {
  if (fork_.forked()) LeaveToParent();
  Upgrade();
  for (Call& call : calls) {
    CheckArguments(call);
    if (reader_) reader_->PrepareToLearn(call.key);
  }
  Status failure = CheckTimeout(deadline.timeout());
  if (failure.ok() && deadline.Passed()) failure = proto::NoAnswer(deadline);
  while (failure.ok() && !std::all_of(calls.begin(), calls.end(), std::mem_fn(&Call::done))) {
    if (!connection_) failure = Reconnect(deadline);
    if (failure.ok()) failure = EndExchange(calls, connection_->Exchange(calls, deadline));
  }
  for (Call& call : calls) {
    if (!call.done()) call.Finish(failure);
    if (call.status.code() == proto::kMoved)
      call.status = Misdirected(call.status, /*has_map=*/false);
    if (call.status.code() == proto::kWrongList)
      call.status = Error(Code::kInvalidArgument, call.status.message());
  }
}

Status ServerClient::EndExchange(std::span<Call> calls, const Status& outcome) {
  if (outcome.ok()) {
    back_off_.OnSuccess();
    for (const Call& call : calls) {
      if (reader_ && call.status.ok() && !call.reply.entry.empty())
        reader_->Learn(call.key, call.reply.entry);
    }
    return {};
  }
  Disconnect(outcome);
  Status stop;
  for (Call& call : calls) {
    if (call.state != Call::State::kSent) continue;
    call.state = Call::State::kUnsent;
    if (call.request.op == Op::kBackup) {
      call.Finish(Error(Code::kUnknownOutcome,
                        "the backup was asked for, but not answered: ", outcome.message(),
                        "; it is whole if its folder appears in the server's --backup_dir"));
    } else if (proto::IsWrite(call.request.op)) {
      call.Finish(Error(Code::kUnknownOutcome,
                        "the write was sent but not answered: ", outcome.message(),
                        "; it may yet take effect, so repeat it only if that is harmless, or with "
                        "CompareAndSet"));
      stop = SkippedAfterUnknown();
    }
  }
  return outcome.code() == Code::kProtocolError ? outcome : stop;
}

void ServerClient::Fetch(std::span<const Get> gets, Deadline& deadline) {
  if (fork_.forked()) LeaveToParent();
  unanswered_.clear();
  StartReads(gets, deadline);
  FinishReads(gets, deadline, /*may_ping=*/true, unanswered_);
  if (unanswered_.empty()) return;

  calls_.clear();
  for (const Get& get : unanswered_) calls_.push_back(CallFor(get));
  context_.counters.messages += calls_.size();
  Execute(calls_, deadline);
  for (size_t i = 0; i < calls_.size(); ++i) {
    if (TakeReply(unanswered_[i], calls_[i]))
      OnHit(unanswered_[i], {calls_[i].reply.version, calls_[i].reply.flags});
  }
}

void ServerClient::StartReads(std::span<const Get> gets, Deadline& deadline) {
  Upgrade();
  // A full window may be one of many, and reading shared memory never waits for anything.
  reading_ = reader_ && !(gets.size() == Reader::kMaxLookups && deadline.Passed());
  if (!reading_) return;
  if (lookups_.size() < gets.size()) lookups_.resize(gets.size());
  for (size_t i = 0; i < gets.size(); ++i) {
    lookups_[i].key = gets[i].key;
    lookups_[i].value = gets[i].value;
    reading_ &= proto::IsValidKeySize(gets[i].key.size());
  }
  if (reading_) reader_->Start({lookups_.data(), gets.size()});
}

void ServerClient::FinishReads(std::span<const Get> gets, Deadline& deadline, bool may_ping,
                               std::vector<Get>& unanswered) {
  if (!reading_) return void(unanswered.insert(unanswered.end(), gets.begin(), gets.end()));
  reader_->Finish({lookups_.data(), gets.size()}, deadline, may_ping);
  // READs that did not complete could still write to the caller's buffers.
  if (!context_.buffers.by_end().empty() && !connection_->channel().status().ok()) {
    Disconnect(Status(connection_->channel().status()));
  }
  for (size_t i = 0; i < gets.size(); ++i) {
    const Get& get = gets[i];
    const Lookup& lookup = lookups_[i];
    if (lookup.state == Lookup::State::kAskServer) {
      unanswered.push_back(get);
    } else if (lookup.state == Lookup::State::kHit) {
      OnHit(get, {lookup.header().version, lookup.header().flags});
    } else {
      *get.status = Status(Code::kNotFound);
      get.value.Resize(0);
    }
  }
}

void ServerClient::OnHit(const Get& get, const RecordInfo& info) {
  *get.status = Status();
  if (get.info != nullptr) *get.info = info;
  if (cache_ && !get.value.is_buffer())
    cache_->Offer(*cache_reader_, get.key, get.value.string(), info);
}

}  // namespace leasekv::client
