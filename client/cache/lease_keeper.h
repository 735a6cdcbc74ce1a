#pragma once

#include <deque>

#include "client/cache/offer_throttle.h"
#include "client/cache/value_cache.h"
#include "client/core/connector.h"

namespace leasekv::client {

// Gets and extends the local cache's read leases, and answers recalls, on a connection and a
// thread of its own.
//
// What keeps the cache from being stale:
//   1. A value is served only until its term ends, counted from when the request was sent.
//   2. A value is dropped before its lease is given back, and that is said before any new request.
//   3. A grant counts only for the value that it was asked for, so one that a recall has
//      overtaken finds nothing to validate.
class LeaseKeeper {
 public:
  LeaseKeeper(ValueCache& cache, std::unique_ptr<Dialer> dialer, Clock& clock);

  // Returns after Stop, having given the leases back.
  void Run();

  // One round of Run, which ends in a short rest.
  void Step();

  // Any thread may call it.
  void Stop();

  size_t planned_reviews() const { return leases_ ? leases_->reviews.size() : 0; }

 private:
  struct Request {
    uint32_t id;
    Instant sent_at;
    std::vector<proto::LeaseRequest> requests;
    std::string terms;
    Call call;
  };
  struct Review {
    bool operator<(const Review& other) const { return at > other.at; }  // Earliest on top.
    Instant at;
    uint64_t hash;
    Instant valid_until;  // Tells the lease that it was planned for from a later one.
  };

  void Connect();
  void Begin(std::unique_ptr<Connection> connection);
  void End();
  bool Serve();
  void OnRecall(std::string_view record_ids);
  bool OnGrants(const Request& asked);
  void TakeOffers(Instant now);
  void PlanReview(const Review& review);
  CachedValue* Find(const Review& review) const;
  void ReviewLeases(Instant now);
  void Drop(CachedValue& value);
  bool SendReleases();
  void SendRequests(Instant now);
  void ReportHits(Instant now);
  void Rest(Instant now);
  CachedValue* Find(const proto::RecordId& record) const;

  ValueCache& cache_;
  Clock& clock_;
  CoreCounters counters_;
  Connector connector_;
  OfferThrottle throttle_;
  std::atomic<bool> stopping_ = false;
  uint32_t last_id_ = 0;
  Instant last_offer_;
  Instant last_report_;
  uint64_t reported_hits_ = 0;

  // All that belongs to one connection.
  struct Leases {
    std::unique_ptr<Connection> connection;
    std::deque<proto::RecordId> to_ask;
    std::vector<proto::RecordId> to_release;
    std::deque<Request> asked;
    std::vector<Review> reviews;  // A heap.
    size_t prune_reviews_at = 0;
  };
  std::optional<Leases> leases_;
};

}  // namespace leasekv::client
