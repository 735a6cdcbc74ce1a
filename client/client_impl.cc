#include "client/client_impl.h"

#include <algorithm>

namespace leasekv {
namespace {

using client::Call;
using client::Lookup;
using proto::Op;

bool IsDone(const Call& call) { return call.state == Call::State::kDone; }

void Finish(Call& call, Status status) {
  call.state = Call::State::kDone;
  call.status = std::move(status);
}

Status CheckArguments(const Call& call) {
  const Op op = call.request.op;
  if (proto::HasKey(op) || op == Op::kLeases || !call.key.empty()) {
    LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(call.key.size()));
  }
  LEASEKV_RETURN_IF_ERROR(proto::CheckLeaseFor(call.lease_for));
  return proto::CheckTtl(Duration(call.request.ttl_ns));
}

}  // namespace

Client::Impl::Impl(Options options, std::unique_ptr<client::Dialer> dialer, Clock& clock,
                   client::ValueCache* cache)
    : options_(std::move(options)),
      dialer_(std::move(dialer)),
      clock_(clock),
      cache_(cache),
      cache_reader_(cache == nullptr ? nullptr : &cache->table().AddReader()),
      back_off_(clock.Now()) {}

Client::Impl::~Impl() {
  if (fork_.forked()) LeaveToParent();
  if (cache_ != nullptr) cache_->table().RemoveReader(*cache_reader_);
  if (!connection_) return;
  connection_->SendRenewals(/*even_if_none=*/true);
  connection_->channel().Flush();
}

// The connection is never destroyed: that would end it for the parent too. The local cache has
// lost the thread that answers recalls.
void Client::Impl::LeaveToParent() {
  fork_ = {};
  reader_.reset();
  [[maybe_unused]] const client::Connection* parents = connection_.release();
  cache_ = nullptr;
}

Status Client::Impl::Connect(Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(client::Link link, dialer_->Dial(deadline));
  const bool one_sided = options_.one_sided_gets && link.channel->readable_bytes() != 0;
  Mapping address_memory;
  if (one_sided && options_.address_cache_bytes != 0) {
    // Twice the index is enough for every key, and a smaller table has fewer cache misses.
    const uint64_t enough = 2 * link.geometry.bucket_count * sizeof(proto::Bucket);
    LEASEKV_ASSIGN_OR_RETURN(address_memory,
                             Mapping::Private(std::min(options_.address_cache_bytes, enough)));
    if (options_.numa_node) LEASEKV_RETURN_IF_ERROR(address_memory.PreferNode(*options_.numa_node));
  }
  // One that cannot be pinned now still works, with a copy.
  for (const auto& [end, buffer] : buffers_.by_end()) (void)link.channel->Register(buffer);
  transport_ = link.transport;
  transport_reason_ = link.reason;
  connection_ = std::make_unique<client::Connection>(std::move(link), clock_, counters_);
  if (one_sided) reader_.emplace(*connection_, std::move(address_memory), clock_, counters_);
  return {};
}

Status Client::Impl::Register(std::span<char> buffer) {
  if (fork_.forked()) LeaveToParent();
  LEASEKV_RETURN_IF_ERROR(buffers_.Add(buffer));
  Status status = connection_ ? connection_->channel().Register(buffer) : Status();
  if (!status.ok()) LEASEKV_RETURN_IF_ERROR(buffers_.Remove(buffer));
  return status;
}

Status Client::Impl::Unregister(std::span<char> buffer) {
  if (fork_.forked()) LeaveToParent();
  LEASEKV_RETURN_IF_ERROR(buffers_.Remove(buffer));
  Deadline deadline = DeadlineFor(std::nullopt);
  if (connection_) connection_->channel().Unregister(buffer, deadline);
  return {};
}

// The back-off grows until a request is answered, and outlasts the call: many short calls do not
// add up to a storm.
void Client::Impl::Disconnect(const Status& why) {
  reader_.reset();
  connection_.reset();
  last_failure_ = why;
  back_off_.OnFailure(clock_.Now());
}

Status Client::Impl::Reconnect(Deadline& deadline) {
  while (true) {
    const Duration pause = std::min(back_off_.next_attempt() - clock_.Now(), deadline.NextSleep());
    if (pause > 0ns) clock_.SleepFor(pause);
    if (deadline.Passed()) return last_failure_;
    if (clock_.Now() < back_off_.next_attempt()) continue;
    Status status = Connect(deadline);
    if (status.ok()) {
      ++counters_.reconnects;
      return {};
    }
    Disconnect(status);
    if (status.code() != Code::kUnavailable) return status;
  }
}

void Client::Impl::Execute(std::span<Call> calls, Deadline& deadline) {
  if (fork_.forked()) LeaveToParent();
  for (Call& call : calls) {
    if (Status bad = CheckArguments(call); !bad.ok()) Finish(call, std::move(bad));
    if (reader_) reader_->PrepareToLearn(call.key);
  }
  Status failure = client::CheckTimeout(deadline.timeout());
  if (failure.ok() && deadline.Passed()) failure = client::NoAnswer(deadline);
  while (failure.ok() && !std::all_of(calls.begin(), calls.end(), IsDone)) {
    if (!connection_) failure = Reconnect(deadline);
    if (!failure.ok()) break;
    const Status broken = connection_->Exchange(calls, deadline);
    if (broken.ok()) {
      back_off_.OnSuccess();
      break;
    }
    Disconnect(broken);
    for (Call& call : calls) {
      if (call.state != Call::State::kSent) continue;
      call.state = Call::State::kUnsent;
      if (call.request.op == Op::kBackup) {
        Finish(call, Error(Code::kUnknownOutcome,
                           "the backup was asked for, but not answered: ", broken.message(),
                           "; it is whole if its folder appears in the server's --backup_dir"));
      }
      if (!proto::IsWrite(call.request.op)) continue;
      Finish(call,
             Error(Code::kUnknownOutcome, "the write was sent but not answered: ", broken.message(),
                   "; it may yet take effect, so repeat it only if that is harmless, or with "
                   "CompareAndSet"));
      failure = client::SkippedAfterUnknown();
    }
    if (broken.code() == Code::kProtocolError) failure = broken;
  }
  for (Call& call : calls) {
    if (!IsDone(call)) Finish(call, failure);
    if (reader_ && call.status.ok() && !call.reply.entry.empty()) {
      reader_->Learn(call.key, call.reply.entry);
    }
  }
}

void Client::Impl::Fetch(std::span<const Get> gets, Deadline& deadline) {
  if (fork_.forked()) LeaveToParent();
  counters_.gets += gets.size();
  unanswered_.clear();
  // A full window may be one of many, and reading shared memory never waits for anything.
  bool one_sided = reader_ && !(gets.size() == lookups_.size() && deadline.Passed());
  for (size_t i = 0; i < gets.size(); ++i) {
    lookups_[i].key = gets[i].key;
    lookups_[i].value = gets[i].value;
    one_sided &= proto::IsValidKeySize(gets[i].key.size());
  }
  if (one_sided) reader_->Run({lookups_.data(), gets.size()}, deadline);
  // READs that did not complete could still write to the caller's buffers.
  if (one_sided && !buffers_.by_end().empty() && !connection_->channel().status().ok()) {
    Disconnect(Status(connection_->channel().status()));
  }

  for (size_t i = 0; i < gets.size(); ++i) {
    const Get& get = gets[i];
    const Lookup& lookup = lookups_[i];
    if (!one_sided || lookup.state == Lookup::State::kAskServer) {
      unanswered_.push_back(&get);
    } else if (lookup.state == Lookup::State::kHit) {
      OnHit(get, {lookup.header().version, lookup.header().flags});
    } else {
      *get.status = Status(Code::kNotFound);
      get.value.Resize(0);
    }
  }
  if (!unanswered_.empty()) FetchByRequest(unanswered_, deadline);
}

void Client::Impl::OnHit(const Get& get, const RecordInfo& info) {
  *get.status = Status();
  if (get.info != nullptr) *get.info = info;
  if (cache_ != nullptr && !get.value.is_buffer())
    cache_->Offer(*cache_reader_, get.key, get.value.string(), info);
}

void Client::Impl::FetchByRequest(std::span<const Get* const> gets, Deadline& deadline) {
  calls_.clear();
  for (const Get* get : gets) {
    calls_.push_back({.request = {.op = Op::kGet}, .key = get->key, .reply_value = get->value});
  }
  counters_.messages += gets.size();
  Execute(calls_, deadline);
  for (size_t i = 0; i < gets.size(); ++i) {
    const Get& get = *gets[i];
    if (!calls_[i].status.ok()) {
      *get.status = std::move(calls_[i].status);
      get.value.Resize(0);
    } else if (get.value.overflowed()) {
      *get.status = client::BufferTooShort(get.value.size(), get.value.capacity());
    } else {
      OnHit(get, {calls_[i].reply.version, calls_[i].reply.flags});
    }
  }
}

}  // namespace leasekv
