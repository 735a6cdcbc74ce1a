#include "server/lease/lease_policy.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;

// Bounds one call's work when most leases go round again.
constexpr int kMaxExtensions = 64;

// A record without a lease is near eviction, so the server wants to hear of it soon.
constexpr Duration kLongestQuietWhenDenied = 10ms;

}  // namespace

LeasePolicy::LeasePolicy(const Records& records, const Budget& budget, const LeaseOptions& options)
    : records_(records),
      budget_(budget),
      controller_(budget.Share(options.target_share.value_or(kDefaultTargetShare)),
                  options.fixed_term),
      leased_(records),
      lapsed_(records),
      cap_bytes_(budget.max_leased_bytes) {}

void LeasePolicy::OnInsert(Block record, uint64_t /*key_hash*/, ServerTime now) {
  // Denied renewals are not counted: one hot key would count many times.
  if (!GrantOrDeny(record, {}, now)) denied_bytes_ += records_.charge(record);
}

void LeasePolicy::OnRenew(Block record, ServerTime now) { Renew(record, {}, now); }

void LeasePolicy::OnRemove(Block record) { Unlink(record); }

void LeasePolicy::OnReplace(Block record, uint64_t old_charge, ServerTime now) {
  if (!LeaseOf(record).leased()) return lapsed_.Relink(record);
  leased_.Relink(record);
  const uint64_t charge = records_.charge(record);
  leased_bytes_ += charge - old_charge;
  // The lease covered the old size. No memory could keep it for values that all grow without end.
  if (charge > old_charge && leased_bytes_ > cap_bytes_) {
    Unlink(record);
    if (charge <= cap_bytes_ && ReduceTo(cap_bytes_ - charge, now)) {
      Grant(record, {LeaseOf(record).terms()}, LeaseOf(record), now);
    } else {
      Deny(record, now);
    }
  }
}

bool LeasePolicy::Promise(Block record, ServerTime time, ServerTime now) {
  // A fresh grant lets the word hold the expiry closely.
  OnRenew(record, now);
  // While promises fill k, the controller ends any other lease at once, even a new one.
  if (!LeaseOf(record).leased()) {
    if (!MakeRoomFor(record, now)) return false;
    Unlink(record);
    Grant(record, {}, {}, now);
  }
  LeaseOf(record) = LeaseOf(record).Covering(time);
  return true;
}

void LeasePolicy::Renew(Block record, Worth worth, ServerTime now) {
  Unlink(record);
  if (LeaseOf(record).leased()) {
    Grant(record, worth, LeaseOf(record), now);
  } else {
    GrantOrDeny(record, worth, now);
  }
}

bool LeasePolicy::MakeRoomFor(Block record, ServerTime now) {
  const uint64_t needed = records_.charge(record) + budget_.spare_bytes;
  return needed <= cap_bytes_ && ReduceTo(cap_bytes_ - needed, now);
}

bool LeasePolicy::GrantOrDeny(Block record, Worth worth, ServerTime now) {
  if (!MakeRoomFor(record, now)) {
    Deny(record, now);
    return false;
  }
  controller_.OnNewLease(records_.charge(record), now);
  Grant(record, worth, {}, now);
  Advance(now);
  return true;
}

void LeasePolicy::Grant(Block record, Worth worth, LeaseWord before, ServerTime now) {
  LeaseOf(record) = before.Renewed(now, now + controller_.PromiseAt(now),
                                   term() / 4 * worth.quiet_quarters, worth.terms);
  leased_.PushBack(record);
  leased_bytes_ += records_.charge(record);
}

void LeasePolicy::Deny(Block record, ServerTime now) {
  ++denials_;
  LeaseOf(record) = {now, now, std::min(term() / 4, kLongestQuietWhenDenied), LeaseWord::kLapsed};
  lapsed_.PushBack(record);
}

void LeasePolicy::Unlink(Block record) {
  if (!LeaseOf(record).leased()) return lapsed_.Remove(record);
  leased_.Remove(record);
  leased_bytes_ -= records_.charge(record);
}

void LeasePolicy::Advance(ServerTime now) {
  for (int extended = 0; leased_.front() != kNoBlock && extended < kMaxExtensions;) {
    const Duration age = now - LeaseOf(leased_.front()).granted();
    if (!controller_.Steer(age, leased_bytes_, denied_bytes_, now)) break;
    const Turn turn = EndOldestTerm(/*may_extend=*/true, now);
    if (turn == Turn::kBlocked) return;
    if (turn == Turn::kExtended) ++extended;
    denied_bytes_ = 0;
  }
  denied_bytes_ = 0;
}

bool LeasePolicy::ReduceTo(uint64_t bytes, ServerTime now) {
  for (int extended = 0; leased_bytes_ > bytes;) {
    const Turn turn = EndOldestTerm(/*may_extend=*/extended < kMaxExtensions, now);
    if (turn == Turn::kBlocked) return false;
    if (turn == Turn::kExtended) ++extended;
  }
  return true;
}

LeasePolicy::Turn LeasePolicy::EndOldestTerm(bool may_extend, ServerTime now) {
  const Block record = leased_.front();
  const LeaseWord lease = LeaseOf(record);
  const bool promised = now < lease.expires();
  // A read lease can outlast the term, and so can a promise made when T was longer. Such a record
  // goes round again, and holds up no other.
  const bool outlasts = promised && (lease.covers_read_lease() || !controller_.fixed());
  if (may_extend && (lease.terms() > 1 || outlasts)) {
    // Not zero, or the next reader would send a batch of one. Not long, since T may have shrunk.
    const Duration quiet = std::clamp(lease.hear_again() - now, term() / 8, term() * 2);
    LeaseOf(record) = lease.Renewed(now, now, quiet, std::max(lease.terms() - 1, 1U));
    leased_.MoveToBack(record);
    return Turn::kExtended;
  }
  if (promised) return Turn::kBlocked;
  Unlink(record);
  // The quiet time came from an older term, perhaps a much longer one.
  const Duration age = now - lease.granted();
  Duration quiet = std::min(lease.quiet(), age);
  if (const Duration more = QuietWithoutLease(now); more > quiet / 4) quiet = age + more;
  LeaseOf(record) = {lease.granted(), lease.expires(), quiet, LeaseWord::kLapsed};
  lapsed_.PushBack(record);
  return Turn::kLapsed;
}

void LeasePolicy::SetAside(uint64_t bytes) {
  const uint64_t usable = budget_.capacity_bytes - budget_.spare_bytes;
  cap_bytes_ = std::min(budget_.max_leased_bytes, usable - std::min(usable, bytes));
}

}  // namespace leasekv::server
