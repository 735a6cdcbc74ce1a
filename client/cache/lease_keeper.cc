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

void LeaseKeeper::Step() {
  if (!session_) {
    Connect();
  } else if (!Serve()) {
    Disconnect();
  } else if (session_->upgrader) {
    Upgrade();
  }
}

void LeaseKeeper::Run() {
  while (!stopping_) Step();
  End();
}

// Giving the leases back spares writes the wait for them to expire.
void LeaseKeeper::End() {
  cache_.Close();
  if (session_) ReportHits(clock_.Now());
  if (session_) ReleaseAll(*session_->link.channel);
  session_.reset();
}

// Waits a little for the answer, since closing the connection could destroy the message.
void LeaseKeeper::ReleaseAll(Channel& channel) {
  if (!channel.HasRoom()) return;
  channel.Send(BytesOf(proto::Request{.op = Op::kRelease}), {});
  channel.Flush();
  for (Deadline deadline(clock_, kLongestRest); channel.status().ok() && !deadline.Passed();) {
    std::string_view message = channel.Receive().value_or("");
    const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
    if (!reply) channel.Wait(/*for_room=*/false, deadline);
    if (reply && reply->op == Op::kRelease) return;
  }
}

void LeaseKeeper::Stop() {
  stopping_ = true;
  cache_.Ring();
}

void LeaseKeeper::Connect() {
  const Duration pause = back_off_.next_attempt() - clock_.Now();
  if (pause > 0ns) return clock_.SleepFor(std::min(pause, kLongestRest));
  const Deadline::Cancelled stopping = [this] { return stopping_.load(); };
  Deadline deadline(clock_, kAnswerTime, &stopping);
  Result<Link> link = dialer_->Dial(deadline);
  if (!link.ok()) return back_off_.OnFailure(clock_.Now());
  Begin(std::move(*link));
}

void LeaseKeeper::Begin(Link link) {
  cache_.Open(link.geometry.hash_seed);
  session_ = Session{.link = std::move(link)};
  if (!session_->link.may_improve) return;
  session_->upgrader = std::make_unique<Upgrader>(*dialer_, clock_);
  session_->upgrader->Follow(session_->link);
}

// Leases belong to their connection, so the cache starts empty on the new one.
void LeaseKeeper::Upgrade() {
  if (!session_->link.channel->HasRoom()) return;  // They could not be given back.
  std::optional<Link> faster = session_->upgrader->Poll();
  if (!faster) return;
  End();
  Begin(std::move(*faster));
}

// The server keeps the leases until they expire, but its recalls could no longer reach us.
void LeaseKeeper::Disconnect() {
  cache_.Close();
  session_.reset();
  back_off_.OnFailure(clock_.Now());
}

bool LeaseKeeper::Serve() {
  Channel& channel = *session_->link.channel;
  while (const std::optional<std::string_view> message = channel.Receive()) {
    if (!TakeMessage(*message)) return false;
  }
  // Before anything else: a write may be waiting for these.
  SendReleases();
  channel.Flush();

  const Instant now = clock_.Now();
  const std::deque<Asked>& asked = session_->asked;
  if (!channel.status().ok() || (!asked.empty() && now - asked.front().sent_at > kAnswerTime)) {
    return false;
  }
  // Spares every GET the lookup. The next grant brings the trust back.
  if (cache_.table().bytes() == 0) cache_.TrustUntil(Instant::min());
  throttle_.Relax(now);
  cache_.SetStride(throttle_.stride());
  if (session_->to_ask.size() < kMaxRequestsInFlight * proto::kMaxLeaseRequests) TakeOffers(now);
  ReviewLeases(now);
  if (SendReleases()) SendRequests(now);
  if (now - last_report_ > proto::kReportInterval) ReportHits(now);
  channel.Flush();
  Rest(now);
  return true;
}

bool LeaseKeeper::TakeMessage(std::string_view message) {
  const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
  if (reply && reply->op == Op::kRecall) {
    while (const std::optional<RecordId> recalled = Take<RecordId>(message)) {
      if (const CachedValue* value = Find(*recalled)) cache_.table().Erase(*value);
      session_->to_release.push_back(*recalled);
    }
    return true;
  }
  std::deque<Asked>& asked = session_->asked;
  if (!reply || reply->op != Op::kLease || asked.empty() || reply->id != asked.front().id ||
      message.size() != asked.front().records.size() * sizeof(proto::LeaseTermUs)) {
    return false;
  }
  session_->trust.OnReply(*reply, asked.front().sent_at);
  cache_.TrustUntil(session_->trust.until());
  OnGrants(asked.front(), message);
  asked.pop_front();
  back_off_.OnSuccess();
  return true;
}

void LeaseKeeper::OnGrants(const Asked& asked, std::string_view terms) {
  for (const RecordId& record : asked.records) {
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
    session_->to_ask.push_back({offer->hash, offer->version});
    cache_.Add(std::move(offer), now, [this](CachedValue& victim) { Drop(victim); });
  }
}

// A review outlives a value that is evicted or recalled, so those are cleared out now and then.
void LeaseKeeper::PlanReview(const Review& review) {
  std::vector<Review>& reviews = session_->reviews;
  if (reviews.size() >= session_->prune_reviews_at) {
    std::erase_if(reviews, [this](const Review& planned) { return Find(planned) == nullptr; });
    std::make_heap(reviews.begin(), reviews.end());
    session_->prune_reviews_at = reviews.size() + reviews.size() / 4 + 64;
    reviews.reserve(session_->prune_reviews_at);
  }
  reviews.push_back(review);
  std::push_heap(reviews.begin(), reviews.end());
}

// Extends the leases that are near their end, unless their values have gone unread.
void LeaseKeeper::ReviewLeases(Instant now) {
  for (auto& reviews = session_->reviews; !reviews.empty() && reviews.front().at <= now;
       reviews.pop_back()) {
    std::pop_heap(reviews.begin(), reviews.end());
    CachedValue* value = Find(reviews.back());
    if (value == nullptr) continue;
    if (value->reads != value->reads_when_asked) value->last_used = now;
    if (cache_.on_demand() || now - value->last_used > ValueCache::kIdleLimit) {
      Drop(*value);
    } else if (value->asked_in == 0) {
      value->asked_in = kQueued;
      session_->to_ask.push_back({value->hash, value->version});
    }
  }
}

// Giving the lease back spares a later write its recall.
void LeaseKeeper::Drop(CachedValue& value) {
  const bool awaits_grant = value.asked_in != 0 && value.asked_in != kQueued;
  const bool was_granted = value.valid_until.load() != Instant::min();
  if (awaits_grant || was_granted) session_->to_release.push_back({value.hash, value.version});
  cache_.table().Erase(value);
}

// Returns whether all have gone.
bool LeaseKeeper::SendReleases() {
  Channel& channel = *session_->link.channel;
  std::vector<RecordId>& releases = session_->to_release;
  while (!releases.empty() && channel.HasRoom()) {
    const size_t count = std::min(releases.size(), proto::kMaxRecordIds);
    channel.Send(BytesOf(proto::Request{.op = Op::kRelease}),
                 BytesOfAll(std::span(releases).last(count)));
    releases.resize(releases.size() - count);
  }
  return releases.empty();
}

void LeaseKeeper::SendRequests(Instant now) {
  Session& session = *session_;
  // A request for no leases still extends the trust in the server.
  const auto wanted = [&] {
    return !session.to_ask.empty() || (session.asked.empty() && cache_.table().bytes() > 0 &&
                                       session.trust.WantsExtension(now));
  };
  while (wanted() && session.asked.size() < kMaxRequestsInFlight &&
         session.link.channel->HasRoom()) {
    last_id_ = last_id_ % (kQueued - 1) + 1;
    Asked& asked = session.asked.emplace_back(Asked{last_id_, now, {}});
    std::vector<proto::LeaseRequest> requests;
    for (; !session.to_ask.empty() && requests.size() < proto::kMaxLeaseRequests;
         session.to_ask.pop_front()) {
      CachedValue* value = Find(session.to_ask.front());
      if (value == nullptr || value->asked_in != kQueued) continue;
      value->asked_in = asked.id;
      value->reads_when_asked = value->reads;
      const auto span_ms = std::min<int64_t>((now - value->first_read) / 1ms, UINT32_MAX);
      asked.records.push_back(session.to_ask.front());
      requests.push_back(
          {session.to_ask.front(), value->reads_when_asked, static_cast<uint32_t>(span_ms)});
    }
    const proto::Request header{
        .op = Op::kLease, .id = asked.id, .flags = RecallCost(session.link.transport)};
    session.link.channel->Send(BytesOf(header), BytesOfAll(std::span(requests)));
  }
}

void LeaseKeeper::ReportHits(Instant now) {
  last_report_ = now;
  const uint64_t hits = cache_.table().CountHits();
  Channel& channel = *session_->link.channel;
  if (hits == reported_hits_ || !channel.HasRoom()) return;
  channel.Send(BytesOf(proto::RenewHead{.counts = {.local_hits = hits - reported_hits_}}), {});
  reported_hits_ = hits;
}

void LeaseKeeper::Rest(Instant now) {
  Duration rest = kTick;
  const bool backlog = !session_->to_ask.empty() || !session_->to_release.empty();
  // Offers that will mostly be refused can wait.
  if (!backlog) rest = std::min(kTick * throttle_.stride() * throttle_.stride(), kLongestRest);
  if (!backlog && now - last_offer_ > kBusyAfterOffer && throttle_.stride() == 1 &&
      cache_.RingOnOffer())
    rest = kLongestRest;
  if (const auto& reviews = session_->reviews; !reviews.empty()) {
    rest = std::clamp(reviews.front().at - now, kTick, rest);
  }
  session_->link.channel->Doze(rest, cache_.bell());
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
