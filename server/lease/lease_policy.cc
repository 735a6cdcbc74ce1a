#include "server/lease/lease_policy.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;

// Bounds one call's work when most leases are extended rather than ended.
constexpr int kMaxExtensions = 64;

// A record without a lease may soon be evicted, so its reads must be reported soon.
constexpr Duration kLongestQuietWhenDenied = 10ms;

}  // namespace

LeasePolicy::LeasePolicy(const Records& records, const Budget& budget, const LeaseOptions& options)
    : records_(records),
      budget_(budget),
      main_{{budget.Share(options.target_share.value_or(kDefaultTargetShare)), options.fixed_term},
            RecordQueue(records),
            RecordQueue(records)},
      written_(main_),
      cap_bytes_(budget.max_leased_bytes) {}

void LeasePolicy::OnInsert(Block record, uint64_t key_hash, ServerTime now) {
  LeaseOf(record) =
      misses_.Take(key_hash) ? LeaseWord() : LeaseWord::Unread(/*in_written_pool=*/false);
  GrantToNewRecord(record, now);
}

void LeasePolicy::OnRenew(Block record, uint64_t /*key_hash*/, ServerTime now) {
  Renew(record, 1, now);
}

void LeasePolicy::OnFirstRead(Block record, uint64_t key_hash, ServerTime now) {
  LeaseOf(record).MarkRead();
  OnRenew(record, key_hash, now);
}

void LeasePolicy::OnReplace(Block record, uint64_t old_charge, ServerTime now) {
  Pool& pool = PoolOf(record);
  if (!LeaseOf(record).leased()) return pool.lapsed.Relink(record);
  pool.leased.Relink(record);
  const uint64_t charge = records_.charge(record);
  pool.leased_bytes += charge - old_charge;
  // The lease was granted for the old size. If growth passes the cap, the record must qualify
  // again: otherwise values that keep growing would exceed any memory.
  if (charge > old_charge && leased_bytes() > cap_bytes_) {
    Unlink(record);
    if (charge <= cap_bytes_ && ReduceTo(cap_bytes_ - charge, now)) {
      Grant(record, LeaseOf(record).terms(), LeaseOf(record), now);
    } else {
      Deny(record, now);
    }
  }
}

// This policy has one pool, and no probation.
void LeasePolicy::OnRestore(Block record, uint64_t /*key_hash*/, ServerTime now) {
  const LeaseWord former = LeaseOf(record);
  const LeaseWord same(former.granted(), former.expires(), former.quiet(),
                       former.leased() ? former.standing() : LeaseWord::kLapsed);
  LeaseOf(record) = former.unread() ? LeaseWord::Unread(/*in_written_pool=*/false) : LeaseWord();
  LeaseOf(record).Update(former.covers_read_lease() ? same.Covering(former.expires()) : same);
  Requeue(record, now);
}

void LeasePolicy::Requeue(Block record, ServerTime now) {
  Pool& pool = PoolOf(record);
  if (!LeaseOf(record).leased()) return pool.lapsed.PushBack(record);
  if (!MakeRoomFor(record, now)) return Deny(record, now);
  pool.leased.PushBack(record);
  pool.leased_bytes += records_.charge(record);
}

bool LeasePolicy::Promise(Block record, uint64_t key_hash, ServerTime time, ServerTime now) {
  // Renew first, since the lease word stores an expiry more precisely when the grant is recent.
  OnRenew(record, key_hash, now);
  // While promises fill k, the controller ends even a new lease at once, so bypass the controller.
  if (!LeaseOf(record).leased()) {
    if (!MakeRoomFor(record, now)) return false;
    Unlink(record);
    Grant(record, 1, {}, now);
  }
  LeaseOf(record).Update(LeaseOf(record).Covering(time));
  return true;
}

void LeasePolicy::Renew(Block record, uint32_t terms, ServerTime now) {
  Unlink(record);
  if (LeaseOf(record).leased()) {
    Grant(record, terms, LeaseOf(record), now);
  } else {
    GrantOrDeny(record, terms, now);
  }
}

bool LeasePolicy::MakeRoomFor(Block record, ServerTime now) {
  const uint64_t needed = records_.charge(record) + budget_.spare_bytes;
  return needed <= cap_bytes_ && ReduceTo(cap_bytes_ - needed, now);
}

// Denied renewals are not counted as demand: one hot key would count many times.
void LeasePolicy::GrantToNewRecord(Block record, ServerTime now) {
  if (!GrantOrDeny(record, 1, now)) PoolOf(record).denied_bytes += records_.charge(record);
}

bool LeasePolicy::GrantOrDeny(Block record, uint32_t terms, ServerTime now) {
  if (!MakeRoomFor(record, now)) {
    Deny(record, now);
    return false;
  }
  PoolOf(record).controller.OnNewLease(records_.charge(record), now);
  Grant(record, terms, {}, now);
  Advance(now);
  return true;
}

void LeasePolicy::Grant(Block record, uint32_t terms, LeaseWord before, ServerTime now) {
  Pool& pool = PoolOf(record);
  const Duration promise = pool.promises ? pool.controller.PromiseAt(now) : 0ns;
  LeaseOf(record).Update(
      before.Renewed(now, now + promise, QuietWhenGranted(record, terms, now), terms));
  pool.leased.PushBack(record);
  pool.leased_bytes += records_.charge(record);
}

void LeasePolicy::Deny(Block record, ServerTime now) {
  ++denials_;
  Pool& pool = PoolOf(record);
  const Duration quiet = std::min(pool.controller.term() / 4, kLongestQuietWhenDenied);
  LeaseOf(record).Update({now, now, quiet, LeaseWord::kLapsed});
  pool.lapsed.PushBack(record);
}

void LeasePolicy::Unlink(Block record) {
  Pool& pool = PoolOf(record);
  if (!LeaseOf(record).leased()) return pool.lapsed.Remove(record);
  pool.leased.Remove(record);
  pool.leased_bytes -= records_.charge(record);
}

void LeasePolicy::Park(Block victim) {
  Unlink(victim);
  records_.links(victim) = {victim, victim};
}

void LeasePolicy::Advance(ServerTime now) {
  Advance(main_, now);
  Advance(written_, now);
}

void LeasePolicy::Advance(Pool& pool, ServerTime now) {
  for (int extended = 0; pool.leased.front() != kNoBlock && extended < kMaxExtensions;) {
    const Duration age = now - LeaseOf(pool.leased.front()).granted();
    if (!pool.controller.UpdateTerm(age, pool.leased_bytes, pool.denied_bytes, now)) break;
    const TermEnd end = EndOldestTerm(pool, /*may_extend=*/true, now);
    if (end == TermEnd::kBlocked) return;
    if (end == TermEnd::kExtended) ++extended;
    pool.denied_bytes = 0;
  }
  pool.denied_bytes = 0;
}

// The pool that is further over its target loses leases first.
bool LeasePolicy::ReduceTo(uint64_t bytes, ServerTime now) {
  if (leased_bytes() <= bytes) return true;
  const bool main_first = main_.leased_bytes + written_.controller.target_bytes() >=
                          written_.leased_bytes + main_.controller.target_bytes();
  for (Pool* pool : {main_first ? &main_ : &written_, main_first ? &written_ : &main_}) {
    const uint64_t other_bytes = leased_bytes() - pool->leased_bytes;
    Reduce(*pool, bytes - std::min(bytes, other_bytes), now);
  }
  return leased_bytes() <= bytes;
}

bool LeasePolicy::Reduce(Pool& pool, uint64_t bytes, ServerTime now) {
  for (int extended = 0; pool.leased_bytes > bytes;) {
    const TermEnd end = EndOldestTerm(pool, /*may_extend=*/extended < kMaxExtensions, now);
    if (end == TermEnd::kBlocked) return false;
    if (end == TermEnd::kExtended) ++extended;
  }
  return true;
}

LeasePolicy::TermEnd LeasePolicy::EndOldestTerm(Pool& pool, bool may_extend, ServerTime now) {
  const Block record = pool.leased.front();
  const LeaseWord lease = LeaseOf(record);
  const bool promised = now < lease.expires();
  // A read lease can outlast the term, and so can a promise made when T was longer. Such a record
  // moves to the back of the queue, so that it does not keep the leases behind it from ending.
  const bool outlasts = promised && (lease.covers_read_lease() || !pool.controller.fixed());
  if (may_extend && (lease.terms() > 1 || outlasts)) {
    // With no quiet time the next reader would send a renewal alone. The upper bound is for a T
    // that has shrunk.
    const Duration term = pool.controller.term();
    const Duration quiet = std::clamp(lease.hear_again() - now, term / 8, term * 2);
    LeaseOf(record).Update(lease.Renewed(now, now, quiet, std::max(lease.terms() - 1, 1U)));
    pool.leased.MoveToBack(record);
    return TermEnd::kExtended;
  }
  if (promised) return TermEnd::kBlocked;
  Unlink(record);
  LeaseOf(record).Update(
      {lease.granted(), lease.expires(), QuietWhenLapsed(record, now), LeaseWord::kLapsed});
  pool.lapsed.PushBack(record);
  return TermEnd::kLapsed;
}

Duration LeasePolicy::QuietWhenGranted(Block /*record*/, uint32_t /*terms*/,
                                       ServerTime /*now*/) const {
  return main_.controller.term() / 4;
}

// The stored quiet time may come from a much longer term, so limit it to the lease's age.
Duration LeasePolicy::QuietWhenLapsed(Block record, ServerTime now) const {
  return std::min(LeaseOf(record).quiet(), now - LeaseOf(record).granted());
}

void LeasePolicy::SetAside(uint64_t bytes) {
  const uint64_t usable = budget_.capacity_bytes - budget_.spare_bytes;
  cap_bytes_ = std::min(budget_.max_leased_bytes, usable - std::min(usable, bytes));
}

}  // namespace leasekv::server
