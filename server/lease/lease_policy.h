#pragma once

#include "server/lease/lease_options.h"
#include "server/lease/recent_misses.h"
#include "server/lease/record_queue.h"
#include "server/lease/term_controller.h"
#include "server/store/residency_policy.h"

namespace leasekv::server {

// The lease cache of Tan, Zhang and Wang: a new record and each renewal get the term T. A record
// whose lease has lapsed, or was denied at the cap, waits in an eviction queue until it is evicted
// or renewed.
//
// A subclass may make a lease last several terms. They are granted one at a time, so that a change
// of T takes effect at once, and only the first is promised to clients. A subclass may also keep
// some records in a second pool, which has its own term and target.
class LeasePolicy : public ResidencyPolicy {
 public:
  static constexpr double kDefaultTargetShare = 0.8;

  // `records` must outlive the policy.
  LeasePolicy(const Records& records, const Budget& budget, const LeaseOptions& options);

  void OnMiss(uint64_t key_hash) override { misses_.Add(key_hash); }
  void OnInsert(Block record, uint64_t key_hash, ServerTime now) override;
  void OnRenew(Block record, uint64_t key_hash, ServerTime now) override;
  void OnFirstRead(Block record, uint64_t key_hash, ServerTime now) override;
  void OnEvict(Block record, uint64_t /*key_hash*/, ServerTime /*now*/) override { Unlink(record); }
  void OnDelete(Block record, uint64_t /*key_hash*/) override { Unlink(record); }
  void OnReplace(Block record, uint64_t old_charge, ServerTime now) override;
  bool Promise(Block record, uint64_t key_hash, ServerTime time, ServerTime now) override;
  void Advance(ServerTime now) final;
  bool ReduceTo(uint64_t bytes, ServerTime now) final;
  void SetAside(uint64_t bytes) final;
  Block NextVictim(ServerTime /*now*/) override { return main_.lapsed.front(); }
  void Park(Block victim) override;
  void Persist(Archive& archive) override { archive(main_, written_); }
  void OnRestore(Block record, uint64_t key_hash, ServerTime now) override;

  uint64_t leased_bytes() const final { return main_.leased_bytes + written_.leased_bytes; }
  uint64_t target_bytes() const override { return main_.controller.target_bytes(); }
  uint64_t denials() const final { return denials_; }
  Duration term() const final {
    return (written_.leased_bytes > main_.leased_bytes ? written_ : main_).controller.term();
  }

 protected:
  struct Pool {
    void Persist(Archive& archive) { archive(controller, leased, lapsed, leased_bytes); }

    TermController controller;
    RecordQueue leased;  // In order of grant.
    RecordQueue lapsed;
    // If false, clients are promised nothing, so a lease can end at any time.
    bool promises = true;
    uint64_t leased_bytes = 0;
    uint64_t denied_bytes = 0;  // Of new records denied a lease since the pool was last within k.
  };

  proto::LeaseWord& LeaseOf(Block record) const { return records_.header(record).lease; }
  Pool& PoolOf(Block record) { return LeaseOf(record).in_written_pool() ? written_ : main_; }

  // Both require that the record is in no queue. GrantOrDeny returns whether it got the lease.
  bool GrantOrDeny(Block record, uint32_t terms, ServerTime now);
  void GrantToNewRecord(Block record, ServerTime now);
  // The same holds for this. The record keeps the lease that it has, if the cap allows.
  void Requeue(Block record, ServerTime now);

  // Both require that the record is in its pool's `leased` or `lapsed` queue.
  void Renew(Block record, uint32_t terms, ServerTime now);
  void Unlink(Block record);

  // ReduceTo, for one pool's leases.
  bool Reduce(Pool& pool, uint64_t bytes, ServerTime now);

  enum class TermEnd { kLapsed, kExtended, kBlocked };
  TermEnd EndOldestTerm(Pool& pool, bool may_extend, ServerTime now);

  // The quiet time for a lease that is granted now, or that lapses now. Both count from the grant.
  virtual Duration QuietWhenGranted(Block record, uint32_t terms, ServerTime now) const;
  virtual Duration QuietWhenLapsed(Block record, ServerTime now) const;

  const Records& records_;
  const Budget budget_;
  Pool main_;
  Pool written_;
  RecentMisses misses_;

 private:
  // Both require that the record is in no queue.
  void Grant(Block record, uint32_t terms, proto::LeaseWord before, ServerTime now);
  void Deny(Block record, ServerTime now);

  bool MakeRoomFor(Block record, ServerTime now);  // Under the cap.
  void Advance(Pool& pool, ServerTime now);

  uint64_t cap_bytes_;
  uint64_t denials_ = 0;
};

}  // namespace leasekv::server
