#pragma once

#include <algorithm>
#include <cmath>

#include "model/caches/expiries.h"
#include "model/caches/policies.h"

namespace leasekv::model {

// Implements the trace's operations and TTLs for every cache. `Derived` is the final class. The
// virtual functions below are called through it, so that the compiler can inline them.
template <typename Derived>
class ServingCache : public Cache {
 public:
  explicit ServingCache(const CacheSpec& spec)
      : capacity_(spec.capacity.amount),
        request_time_(std::max(1LL, std::llround(1e9 / spec.rate))) {}

  uint64_t Serve(std::span<const Request> requests) final {
    constexpr size_t kPrefetchDistance = 8;  // About one memory access, measured in requests.
    uint64_t misses = 0;
    for (size_t i = 0; i < requests.size(); ++i) {
      if (i + 2 * kPrefetchDistance < requests.size()) {
        self().Prefetch(requests[i + kPrefetchDistance].key,
                        requests[i + 2 * kPrefetchDistance].key);
      }
      elapsed_ += request_time_;
      self().BeginRequest();
      if (!expiries_.empty()) ExpireDue(requests[i]);
      if (!requests[i].reads()) {
        Change(requests[i]);
      } else if (!ReadOrFill(requests[i])) {
        ++misses;
      }
    }
    expiries_.Prune([this](uint64_t key) { return MayHold(key); });
    EndBatch();
    return misses;
  }

  uint64_t usable_hits() const final { return usable_hits_; }

  virtual void Prefetch(uint64_t soon, uint64_t later) = 0;
  virtual void BeginRequest() {}
  virtual void EndBatch() {}

  // Returns whether the key is cached. A hit counts as a use for the eviction policy.
  virtual bool Read(uint64_t key) = 0;
  // Returns the record's size, if it is cached. This does not count as a use.
  virtual std::optional<uint32_t> SizeOf(uint64_t key) = 0;
  // May return true for a key that is not cached, but never false for one that is.
  virtual bool MayHold(uint64_t key) = 0;

  // Stores a key that is not held.
  virtual void Insert(uint64_t key, uint32_t size) = 0;
  // Stores any key. If the new record is refused, the old one goes too.
  virtual void Write(uint64_t key, uint32_t size) = 0;
  // These two do nothing to a key that is not held.
  virtual void Delete(uint64_t key) = 0;
  virtual void Expire(uint64_t key) { Delete(key); }
  // Says which page of a prompt comes before this one, whether or not either is held.
  virtual void Follow(uint64_t /*key*/, uint64_t /*parent_key*/) {}

 protected:
  // The time that follows from the request rate. The trace's own times are often whole seconds,
  // which is too coarse for a policy.
  Duration elapsed() const { return elapsed_; }
  Derived& self() { return static_cast<Derived&>(*this); }

  const uint64_t capacity_;
  const Duration request_time_;

 private:
  Duration TimeOf(const Request& request) const { return request.time.value_or(elapsed_); }

  void ExpireDue(const Request& request) {
    while (const std::optional<uint64_t> key = expiries_.TakeDue(TimeOf(request))) Expire(*key);
  }

  // Returns whether it hit.
  bool ReadOrFill(const Request& request) {
    const bool hit = self().Read(request.key);
    if (!hit && request.op == Op::kGetOrFill) {
      self().Insert(request.key, request.size);
      StartTtl(request);
    }
    if (request.page != Page::kNone) NotePage(request, hit);
    return hit;
  }

  void NotePage(const Request& request, bool hit) {
    usable_hits_ += prefix_.Extend(request.page, hit);
    if (request.page == Page::kLater) self().Follow(request.key, last_page_);
    last_page_ = request.key;
  }

  void Change(const Request& request) {
    if (request.op == Op::kDelete) return self().Delete(request.key);
    if (request.op != Op::kSet) {
      const std::optional<uint32_t> held = self().SizeOf(request.key);
      if (held.has_value() == (request.op == Op::kAdd)) return;
      if (request.op == Op::kAppend) {
        return self().Write(request.key, *held + std::min(request.size, UINT32_MAX - *held));
      }
    }
    self().Write(request.key, request.size);
    StartTtl(request);
  }

  void StartTtl(const Request& request) {
    if (request.ttl > 0ns) {
      expiries_.Set(request.key, TimeOf(request) + request.ttl);
    } else if (!expiries_.empty()) {
      expiries_.Clear(request.key);
    }
  }

  Duration elapsed_ = 0ns;
  Expiries expiries_;
  UsablePrefix prefix_;
  uint64_t last_page_ = 0;
  uint64_t usable_hits_ = 0;
};

}  // namespace leasekv::model
