#include "server/lease/lease_policy.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;

constexpr uint32_t kLeased = 1;
constexpr uint32_t kUnleased = 0;

// Bounds one call's work when read leases cover most of the memory.
constexpr int kMaxPassedOver = 16;

// A record without a lease is near eviction, so the server wants to hear of it soon.
constexpr Duration kLongestQuietWhenDenied = 10ms;

}  // namespace

LeasePolicy::LeasePolicy(const Records& records, const Layout& layout, const LeaseOptions& options)
    : records_(records),
      layout_(layout),
      controller_(
          static_cast<uint64_t>(options.target_share * static_cast<double>(layout.arena_bytes)),
          options.fixed_term),
      leased_(records),
      unleased_(records),
      cap_bytes_(layout.max_leased_bytes()) {}

void LeasePolicy::OnInsert(Block record, ServerTime now) {
  // Denied renewals are not counted: one hot key would count many times.
  if (!GrantOrDeny(record, now)) denied_bytes_ += records_.charge(record);
}

void LeasePolicy::OnRenew(Block record, ServerTime now) {
  OnRemove(record);
  if (IsLeased(record)) {
    Grant(record, LeaseOf(record), now);
  } else {
    GrantOrDeny(record, now);
  }
}

void LeasePolicy::OnRemove(Block record) {
  (IsLeased(record) ? leased_ : unleased_).Remove(record);
  if (IsLeased(record)) leased_bytes_ -= records_.charge(record);
}

void LeasePolicy::OnReplace(Block record, uint64_t old_charge, ServerTime now) {
  if (!IsLeased(record)) return unleased_.Relink(record);
  leased_.Relink(record);
  const uint64_t charge = records_.charge(record);
  leased_bytes_ += charge - old_charge;
  // The lease covered the old size. No memory could keep it for values that all grow without end.
  if (charge > old_charge && leased_bytes_ > cap_bytes_) {
    OnRemove(record);
    if (charge <= cap_bytes_ && ReduceTo(cap_bytes_ - charge, now)) {
      Grant(record, LeaseOf(record), now);
    } else {
      Deny(record, now);
    }
  }
}

bool LeasePolicy::Promise(Block record, ServerTime time, ServerTime now) {
  // A fresh grant lets the word hold the expiry closely.
  OnRenew(record, now);
  if (!IsLeased(record)) return false;
  LeaseOf(record) = LeaseOf(record).Covering(time);
  return true;
}

bool LeasePolicy::GrantOrDeny(Block record, ServerTime now) {
  const uint64_t needed = records_.charge(record) + layout_.spare_bytes();
  if (needed > cap_bytes_ || !ReduceTo(cap_bytes_ - needed, now)) {
    Deny(record, now);
    return false;
  }
  Grant(record, {}, now);
  Advance(now);
  return true;
}

void LeasePolicy::Deny(Block record, ServerTime now) {
  ++denials_;
  LeaseOf(record) = {now, now, std::min(term() / 4, kLongestQuietWhenDenied), kUnleased};
  unleased_.PushBack(record);
}

void LeasePolicy::Grant(Block record, LeaseWord before, ServerTime now) {
  LeaseWord lease(now, now + controller_.promise(), term() / 4, kLeased);
  if (lease.expires() < before.expires()) {
    lease = {now, before.expires(), term() / 4, kLeased};
    if (before.covers_read_lease()) lease = lease.Covering(before.expires());
  }
  LeaseOf(record) = lease;
  leased_.PushBack(record);
  leased_bytes_ += records_.charge(record);
}

void LeasePolicy::Advance(ServerTime now) {
  while (leased_.front() != kNoBlock) {
    const Duration age = now - LeaseOf(leased_.front()).granted();
    if (!controller_.Steer(age, leased_bytes_, denied_bytes_, now)) break;
    if (!EndOldest(now)) return;
    denied_bytes_ = 0;
  }
  denied_bytes_ = 0;
}

bool LeasePolicy::ReduceTo(uint64_t bytes, ServerTime now) {
  while (leased_bytes_ > bytes) {
    if (!EndOldest(now)) return false;
  }
  return true;
}

bool LeasePolicy::EndOldest(ServerTime now) {
  // A read lease can outlast the term. Its record goes round again, and holds up no other.
  for (int passed = 0; now < LeaseOf(leased_.front()).expires(); ++passed) {
    if (passed == kMaxPassedOver || !LeaseOf(leased_.front()).covers_read_lease()) return false;
    OnRenew(leased_.front(), now);
  }
  const Block record = leased_.front();
  const LeaseWord lease = LeaseOf(record);
  OnRemove(record);
  // The quiet time came from an older term, perhaps a much longer one. The next read must be heard.
  const Duration quiet = std::min(lease.quiet(), now - lease.granted());
  LeaseOf(record) = {lease.granted(), lease.expires(), quiet, kUnleased};
  unleased_.PushBack(record);
  return true;
}

void LeasePolicy::SetAside(uint64_t bytes) {
  const uint64_t usable = layout_.arena_bytes - layout_.spare_bytes();
  cap_bytes_ = std::min(layout_.max_leased_bytes(), usable - std::min(usable, bytes));
}

}  // namespace leasekv::server
