#include "client/core/peer.h"

#include "proto/server_list.h"

namespace leasekv::client {
namespace {

// For a card to finish with the memory of an abandoned call. After that the connection is closed.
constexpr Duration kQuiesceTime = 50ms;
// No call waits for a rail, and its address may be out of this host's reach for good.
constexpr Duration kLongestRailPause = 15s;

std::shared_ptr<Dialer> DialerFor(const Peer::Shared& shared, const std::string& address,
                                  std::optional<size_t> rail) {
  std::shared_ptr<Dialer> dialer =
      shared.context.environment().dialer_for(address, shared.map->cluster);
  return rail ? dialer->ForRail(*rail) : dialer;
}

}  // namespace

Peer::Peer(Shared& shared, std::string address, std::optional<size_t> rail)
    : shared_(shared),
      address_(std::move(address)),
      is_rail_(rail.has_value()),
      connector_(DialerFor(shared, address_, rail), std::bind_front(&Peer::Prepare, this),
                 shared.context.options().timeout, shared.context.clock(),
                 shared.context.environment().spawn,
                 rail ? kLongestRailPause : BackOff::kLongestPause) {}

Peer::~Peer() {
  UseCache(nullptr);
  Close();
}

bool Peer::Connect(uint64_t round, Deadline* wait) {
  if (std::exchange(round_, round) == round) return false;
  Attempts& attempts = connector_.attempts();
  if (std::unique_ptr<Connection> made = connector_.Connect(wait)) {
    if (Status unusable = Use(std::move(made)); !unusable.ok())
      attempts.OnFailure(std::move(unusable));
  }
  failure_ = Named(attempts.failure());
  return connection_ != nullptr;
}

// Pinning can take long, so it is a part of the attempt to connect.
std::unique_ptr<Connection> Peer::Prepare(Link link) const {
  const Context& context = shared_.context;
  auto connection =
      std::make_unique<Connection>(std::move(link), context.clock(), shared_.counters);
  if (context.list_id() != proto::kAloneList)
    connection->Notify({.op = proto::Op::kDeclareList, .version = context.list_id()});
  // A rail may wait long for its first use, and would keep buffers that are unregistered meanwhile.
  if (!is_rail_) (void)connection->Pin(context.buffers(), context.options().timeout);
  return connection;
}

// If this fails, a connection that is in use stays.
Status Peer::Use(std::unique_ptr<Connection> connection) {
  Context& context = shared_.context;
  const Link& link = connection->link();
  std::shared_ptr<AddressCache> addresses;
  if (context.options().one_sided_gets && link.channel->readable_bytes() != 0) {
    LEASEKV_ASSIGN_OR_RETURN(addresses,
                             context.AddressesOf(link.geometry, shared_.map->members.size()));
  }
  if (shared_.watcher != nullptr) LEASEKV_RETURN_IF_ERROR(shared_.watcher->Watch(*link.channel));
  Close();
  if (!is_rail_) context.OnConnect(link);
  rails_ = link.rails;
  if (std::exchange(has_connected_, true)) shared_.counters.reconnects.Add();
  connection_ = std::move(connection);
  (void)connection_->Pin(context.buffers(), context.options().timeout);
  if (addresses)
    reader_ = std::make_unique<Reader>(*connection_, std::move(addresses), context.clock(),
                                       shared_.counters);
  if (reader_) connection_->on_sent = std::bind_front(&Reader::PrepareToLearn, reader_.get());
  reads_at_once_ = reader_ && connection_->channel().reads_by_copying();
  AttachCache();
  return {};
}

void Peer::AttachCache() {
  const auto& cache_for = shared_.context.environment().cache_for;
  if (has_connected_ && cache_for)
    UseCache(cache_for(address_, shared_.map->cluster, shared_.map->members.size()));
}

void Peer::UseCache(std::shared_ptr<ValueCache> cache) {
  if (cache == cache_) return;
  if (cache_) cache_->table().RemoveReader(*cache_reader_);
  cache_ = std::move(cache);
  if (cache_) cache_reader_ = &cache_->table().AddReader();
}

bool Peer::GetNow(std::span<InlineGet> gets) {
  size_t answered = 0;
  if (cache_) {
    for (InlineGet& get : gets) {
      std::string* const value = get.result.string();
      if (value == nullptr) continue;
      get.tried = Tried::kLocalCache;
      if (!GetLocal(get.key, value, &get.info)) continue;
      get.result.Resize(value->size());
      get.code = Code::kOk;
      ++answered;
    }
  }
  bool may_go_on = answered == gets.size();
  if (!may_go_on && reads_at_once_ && !reader_->has_calls()) {
    may_go_on = reader_->ReadNow(gets);
    for (const InlineGet& get : gets) {
      if (get.tried != Tried::kServerMemory || !get.answered()) continue;
      ++answered;
      if (cache_ && get.code == Code::kOk && get.result.string() != nullptr)
        cache_->Offer(*cache_reader_, get.key, *get.result.string(), get.info);
    }
    if (connection_->has_output() || connection_->awaits_replies()) Advance();  // For a ping.
  }
  shared_.counters.gets.Add(answered);
  return may_go_on;
}

void Peer::Add(Call& call) {
  if (connector_.may_upgrade() && !has_calls()) {
    if (std::unique_ptr<Connection> faster = connector_.Upgrade()) (void)Use(std::move(faster));
  }
  call.peer = this;
  last_job_ = call.job;
  if (reader_ && call.fetches_whole_value() && call.IsWorthARail() &&
      call.command.modifiers == &proto::kNoModifiers)
    call.command.modifiers = &kLoadForReader;
  if (reader_ && (call.command.op == proto::Op::kGet || call.is_probe) &&
      call.tried != Tried::kServerMemory)
    return reader_->Add(call);
  connection_->Send(call);
}

bool Peer::Advance() {
  bool progress = reader_ && reader_->Advance(shared_.returned);
  if (connection_->has_output() || connection_->awaits_replies()) {
    progress |= connection_->Advance(shared_.returned);
    if (connection_->last_answered() != Instant::min()) connector_.attempts().OnProof();
  }
  if (!progress && !connection_->awaits_replies() && has_work())
    connection_->TakeUnasked(shared_.returned);
  // Replies that came before a failure are taken first.
  if (progress || connection_->status().ok()) return progress;
  // A send may have failed first, while the server's goodbye is still to be read.
  if (connection_->awaits_replies()) {
    connection_->channel().CheckPeer();
    if (connection_->Advance(shared_.returned)) return true;
  }
  Disconnect(Status(connection_->status()));
  return true;
}

void Peer::Abandon(Call& call) {
  if (reader_) reader_->Abandon(call);
  connection_->Abandon(call);
}

void Peer::Recover(bool timed_out) {
  if (!connection_) return;
  if (connection_->has_abandoned_pull())
    return Disconnect(Error(Code::kUnavailable, "the connection was closed to stop a large write"));
  const Context& context = shared_.context;
  if (timed_out) {
    // The link may be dead. But closing it would leave other calls' writes unknown, so while there
    // are any, it must fail to answer a ping first.
    const Duration timeout = context.options().timeout;
    if (!has_calls() || context.clock().Now() - timeout > connection_->pinged_at())
      return Disconnect(Status(Code::kDeadlineExceeded));
    connection_->Ping();
  }
  Deadline deadline(context.clock(), kQuiesceTime);
  if (!connection_->channel().Quiesce(deadline))
    Disconnect(
        Error(Code::kUnavailable, "an RDMA transfer has stalled; check the link to the server"));
}

void Peer::OnSuccess(const Call& call) {
  if (reader_ && !call.reply.entry.empty()) reader_->Learn(call.key_hash, call.reply.entry);
  if (cache_ && call.fetches_whole_value() && call.result.string() != nullptr)
    cache_->Offer(*cache_reader_, call.command.key, *call.result.string(), call.info());
}

void Peer::Disconnect(const Status& why) {
  if (!connection_) return;
  CallList calls;
  connection_->TakeBack(calls);
  if (reader_) reader_->TakeBack(calls);
  failure_ = Named(why);
  while (Call* call = calls.front()) {
    call->status = failure_;
    shared_.returned.PushBack(*call);
  }
  Close();
  connector_.attempts().OnFailure(why);
}

void Peer::Close() {
  Unlink();
  reader_.reset();
  reads_at_once_ = false;
  if (!connection_) return;
  if (connection_->status().ok()) {
    connection_->SendRenewals(/*even_if_none=*/true);
    connection_->channel().Flush();
  }
  if (shared_.watcher != nullptr) shared_.watcher->Forget(connection_->channel());
  connection_.reset();
}

Status Peer::Named(const Status& failure) const {
  if (failure.message().empty() || shared_.context.has_one_server()) return failure;
  return Error(failure.code(), Escape(address_), ": ", failure.message());
}

}  // namespace leasekv::client
