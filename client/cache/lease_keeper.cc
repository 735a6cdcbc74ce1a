#include "client/cache/lease_keeper.h"

namespace leasekv::client {
namespace {

using proto::Op;
using proto::RecordId;

// While offers keep coming, they are collected this often, and the threads that make them need no
// system call to wake the keeper.
constexpr Duration kTick = 2ms;
constexpr Duration kBusyAfterOffer = 50ms;
constexpr Duration kLongestRest = 100ms;

constexpr Duration kAnswerTime = 2s;
constexpr size_t kMaxRequestsInFlight = 4;

// In place of a request's id: the value waits in `to_ask`.
constexpr uint32_t kQueued = UINT32_MAX;

// How many of this client's reads take as long as a recall, which must wake two threads.
uint32_t RecallCost(Transport transport) {
  if (transport == Transport::kShm) return 100;
  return transport == Transport::kRdma ? 8 : 2;
}

}  // namespace

LeaseKeeper::LeaseKeeper(ValueCache& cache, std::unique_ptr<Dialer> dialer, Clock& clock)
    : cache_(cache),
      clock_(clock),
      connector_(
          std::move(dialer),
          [this](Link link) {
            return std::make_unique<Connection>(std::move(link), clock_, counters_);
          },
          kAnswerTime, clock, /*spawn=*/nullptr) {}

void LeaseKeeper::Step() {
  if (!leases_) {
    Connect();
  } else if (!Serve()) {
    // The server keeps the leases until they expire, but its recalls could no longer reach us.
    cache_.Close();
    leases_.reset();
    connector_.attempts().OnFailure(Status(Code::kUnavailable));
  } else if (connector_.may_upgrade() && leases_->connection->channel().HasRoom()) {
    if (std::unique_ptr<Connection> faster = connector_.Upgrade()) Begin(std::move(faster));
  }
}

void LeaseKeeper::Run() {
  while (!stopping_) Step();
  End();
}

// Giving the leases back spares writes the wait for them to expire. It waits a little for the
// answer, since closing the connection could destroy the request.
void LeaseKeeper::End() {
  cache_.Close();
  if (!leases_) return;
  ReportHits(clock_.Now());
  Call release{.command = {.op = Op::kReleaseAll}};
  Deadline deadline(clock_, kLongestRest);
  (void)leases_->connection->Await(release, deadline);
  leases_.reset();
}

void LeaseKeeper::Stop() {
  stopping_ = true;
  cache_.Ring();
}

void LeaseKeeper::Connect() {
  const Duration pause = connector_.attempts().next_attempt() - clock_.Now();
  if (pause > 0ns) return clock_.SleepFor(std::min(pause, kLongestRest));
  const Deadline::Cancelled stopping = [this] { return stopping_.load(); };
  Deadline deadline(clock_, kAnswerTime, &stopping);
  if (std::unique_ptr<Connection> connection = connector_.Connect(&deadline))
    Begin(std::move(connection));
}

// Leases belong to their connection, so the cache starts empty on a new one.
void LeaseKeeper::Begin(std::unique_ptr<Connection> connection) {
  End();
  cache_.Open(connection->link().geometry.hash_seed);
  connection->on_recall = std::bind_front(&LeaseKeeper::OnRecall, this);
  leases_ = Leases{.connection = std::move(connection)};
}

// False if the connection has failed.
bool LeaseKeeper::Serve() {
  Connection& connection = *leases_->connection;
  Channel& channel = connection.channel();
  CallList finished;
  while (connection.Advance(finished)) continue;
  std::deque<Request>& asked = leases_->asked;
  for (; !asked.empty() && asked.front().call.done(); asked.pop_front()) {
    if (!OnGrants(asked.front())) return false;
  }
  // Before anything else: a write may be waiting for these.
  SendReleases();
  channel.Flush();

  const Instant now = clock_.Now();
  if (!connection.status().ok() || (!asked.empty() && now - asked.front().sent_at > kAnswerTime)) {
    return false;
  }
  // Spares every GET the lookup. The next grant brings the trust back.
  if (cache_.table().bytes() == 0) cache_.TrustUntil(Instant::min());
  throttle_.Relax(now);
  cache_.SetStride(throttle_.stride());
  if (leases_->to_ask.size() < kMaxRequestsInFlight * proto::kMaxLeaseRequests) TakeOffers(now);
  ReviewLeases(now);
  if (SendReleases()) SendRequests(now);
  if (now - last_report_ > proto::kReportInterval) ReportHits(now);
  channel.Flush();
  Rest(now);
  return true;
}

void LeaseKeeper::OnRecall(std::string_view record_ids) {
  while (const std::optional<RecordId> recalled = Take<RecordId>(record_ids)) {
    if (const CachedValue* value = Find(*recalled)) cache_.table().Erase(*value);
    leases_->to_release.push_back(*recalled);
  }
}

// False if the reply is malformed.
bool LeaseKeeper::OnGrants(const Request& asked) {
  std::string_view terms = asked.terms;
  if (!asked.call.status.ok() || terms.size() != asked.requests.size() * sizeof(proto::LeaseTermUs))
    return false;
  cache_.TrustUntil(leases_->connection->trust().until());
  connector_.attempts().OnProof();
  for (const proto::LeaseRequest& request : asked.requests) {
    const RecordId& record = request.record;
    const Duration term =
        proto::SafePartOf(std::chrono::microseconds(*Take<proto::LeaseTermUs>(terms)));
    CachedValue* value = Find(record);
    if (value == nullptr || value->asked_in != asked.id) continue;
    value->asked_in = 0;
    if (value->valid_until.load() == Instant::min() && !cache_.on_demand()) {
      term == 0ns ? throttle_.OnRefusal(asked.sent_at) : throttle_.OnGrant();
    }
    if (term == 0ns) {
      Drop(*value);
      continue;
    }
    const Instant valid_until = asked.sent_at + term;
    value->valid_until.store(valid_until, std::memory_order_release);
    cache_.OnGranted(*value);
    const Duration lead = cache_.on_demand() ? 0ns : term / 3;
    PlanReview({valid_until - lead, record.key_hash, valid_until});
  }
  return true;
}

void LeaseKeeper::TakeOffers(Instant now) {
  for (CachedValue::Owned& offer : cache_.TakeOffers()) {
    last_offer_ = now;
    offer->hash = cache_.HashKey(offer->key());
    if (CachedValue* held = cache_.table().Find(offer->hash)) {
      if (held->asked_in != 0 || now < held->valid_until.load()) continue;
      Drop(*held);
    }
    offer->asked_in = kQueued;
    leases_->to_ask.push_back({offer->hash, offer->version});
    cache_.Add(std::move(offer), now, [this](CachedValue& victim) { Drop(victim); });
  }
}

// A review outlives a value that is evicted or recalled, so those are cleared out now and then.
void LeaseKeeper::PlanReview(const Review& review) {
  std::vector<Review>& reviews = leases_->reviews;
  if (reviews.size() >= leases_->prune_reviews_at) {
    std::erase_if(reviews, [this](const Review& planned) { return Find(planned) == nullptr; });
    std::make_heap(reviews.begin(), reviews.end());
    leases_->prune_reviews_at = reviews.size() + reviews.size() / 4 + 64;
    reviews.reserve(leases_->prune_reviews_at);
  }
  reviews.push_back(review);
  std::push_heap(reviews.begin(), reviews.end());
}

// Extends the leases that are near their end, unless their values have gone unread.
void LeaseKeeper::ReviewLeases(Instant now) {
  for (auto& reviews = leases_->reviews; !reviews.empty() && reviews.front().at <= now;
       reviews.pop_back()) {
    std::pop_heap(reviews.begin(), reviews.end());
    CachedValue* value = Find(reviews.back());
    if (value == nullptr) continue;
    if (value->reads != value->reads_when_asked) value->last_used = now;
    if (cache_.on_demand() || now - value->last_used > ValueCache::kIdleLimit) {
      Drop(*value);
    } else if (value->asked_in == 0) {
      value->asked_in = kQueued;
      leases_->to_ask.push_back({value->hash, value->version});
    }
  }
}

// Giving the lease back spares a later write its recall.
void LeaseKeeper::Drop(CachedValue& value) {
  const bool awaits_grant = value.asked_in != 0 && value.asked_in != kQueued;
  const bool was_granted = value.valid_until.load() != Instant::min();
  if (awaits_grant || was_granted) leases_->to_release.push_back({value.hash, value.version});
  cache_.table().Erase(value);
}

// Returns whether all have gone.
bool LeaseKeeper::SendReleases() {
  for (std::vector<RecordId>& releases = leases_->to_release; !releases.empty();) {
    const auto last = std::span(releases).last(std::min(releases.size(), proto::kMaxRecordIds));
    if (!leases_->connection->Notify({.op = Op::kRelease, .value = BytesOfAll(last)})) return false;
    releases.resize(releases.size() - last.size());
  }
  return true;
}

void LeaseKeeper::SendRequests(Instant now) {
  Leases& leases = *leases_;
  // A request for no leases still extends the trust in the server.
  const auto wanted = [&] {
    return !leases.to_ask.empty() || (leases.asked.empty() && cache_.table().bytes() > 0 &&
                                      leases.connection->trust().WantsExtension(now));
  };
  while (wanted() && leases.asked.size() < kMaxRequestsInFlight &&
         leases.connection->channel().HasRoom()) {
    last_id_ = last_id_ % (kQueued - 1) + 1;
    Request& asked = leases.asked.emplace_back(Request{last_id_, now});
    std::vector<proto::LeaseRequest>& requests = asked.requests;
    for (; !leases.to_ask.empty() && requests.size() < proto::kMaxLeaseRequests;
         leases.to_ask.pop_front()) {
      CachedValue* value = Find(leases.to_ask.front());
      if (value == nullptr || value->asked_in != kQueued) continue;
      value->asked_in = asked.id;
      value->reads_when_asked = value->reads;
      const auto span_ms = std::min<int64_t>((now - value->first_read) / 1ms, UINT32_MAX);
      requests.push_back(
          {leases.to_ask.front(), value->reads_when_asked, static_cast<uint32_t>(span_ms)});
    }
    asked.call.command = {.op = Op::kLease,
                          .flags = RecallCost(leases.connection->link().transport),
                          .value = BytesOfAll(std::span(requests))};
    asked.call.result = &asked.terms;
    leases.connection->Send(asked.call);
    leases.connection->SendRequests();
  }
}

void LeaseKeeper::ReportHits(Instant now) {
  last_report_ = now;
  const uint64_t hits = cache_.table().CountHits();
  leases_->connection->unreported().local_hits += hits - std::exchange(reported_hits_, hits);
  leases_->connection->SendRenewals(/*even_if_none=*/true);
}

void LeaseKeeper::Rest(Instant now) {
  Duration rest = kTick;
  const bool backlog = !leases_->to_ask.empty() || !leases_->to_release.empty();
  // Offers that will mostly be refused can wait.
  if (!backlog) rest = std::min(kTick * throttle_.stride() * throttle_.stride(), kLongestRest);
  if (!backlog && now - last_offer_ > kBusyAfterOffer && throttle_.stride() == 1 &&
      cache_.RingOnOffer())
    rest = kLongestRest;
  if (const auto& reviews = leases_->reviews; !reviews.empty()) {
    rest = std::clamp(reviews.front().at - now, kTick, rest);
  }
  leases_->connection->channel().Doze(rest, cache_.bell());
}

CachedValue* LeaseKeeper::Find(const Review& review) const {
  CachedValue* value = cache_.table().Find(review.hash);
  return value != nullptr && value->valid_until.load() == review.valid_until ? value : nullptr;
}

CachedValue* LeaseKeeper::Find(const RecordId& record) const {
  CachedValue* value = cache_.table().Find(record.key_hash);
  return value != nullptr && value->version == record.version ? value : nullptr;
}

}  // namespace leasekv::client
