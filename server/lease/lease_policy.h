#pragma once

#include "server/lease/lease_options.h"
#include "server/lease/recent_misses.h"
#include "server/lease/record_queue.h"
#include "server/lease/term_controller.h"
#include "server/store/residency_policy.h"

namespace leasekv::server {

// The lease cache of Tan, Zhang and Wang: a new record and each renewal get the term T.
// A record whose lease has lapsed, or was denied at the cap, waits in line to be evicted, and a
// renewal takes it out of that line.
//
// A subclass may make a lease worth several terms. They are granted one at a time, so that a change
// of T acts at once, and only the first carries a promise. It may also keep some records in a
// second pool, which has a term and a target of its own.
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

  uint64_t leased_bytes() const final { return main_.leased_bytes + written_.leased_bytes; }
  uint64_t target_bytes() const override { return main_.controller.target_bytes(); }
  uint64_t denials() const final { return denials_; }
  Duration term() const final {
    return (written_.leased_bytes > main_.leased_bytes ? written_ : main_).controller.term();
  }

 protected:
  struct Pool {
    TermController controller;
    RecordQueue leased;  // In order of grant.
    RecordQueue lapsed;
    bool promises = true;  // If not, a lease is only held, and can end at any time.
    uint64_t leased_bytes = 0;
    uint64_t denied_bytes = 0;  // New records denied since the leases were last within k.
  };

  proto::LeaseWord& LeaseOf(Block record) const { return records_.header(record).lease; }
  Pool& PoolOf(Block record) { return LeaseOf(record).in_written_pool() ? written_ : main_; }

  // These two take a record that is in no queue. The first returns whether there was room under the
  // cap.
  bool GrantOrDeny(Block record, uint32_t terms, ServerTime now);
  void GrantToNewRecord(Block record, ServerTime now);

  // These two take a record that is leased or lapsed.
  void Renew(Block record, uint32_t terms, ServerTime now);
  void Unlink(Block record);

  // ReduceTo, for one pool's leases.
  bool Reduce(Pool& pool, uint64_t bytes, ServerTime now);

  enum class Turn { kLapsed, kExtended, kBlocked };
  Turn EndOldestTerm(Pool& pool, bool may_extend, ServerTime now);

  // When the server wants to hear of a record again, counted from the grant of its lease: one that
  // is granted now, and one that lapses now.
  virtual Duration QuietWhenGranted(Block record, uint32_t terms, ServerTime now) const;
  virtual Duration QuietWhenLapsed(Block record, ServerTime now) const;

  const Records& records_;
  const Budget budget_;
  Pool main_;
  Pool written_;
  RecentMisses misses_;

 private:
  // These two take a record that is in no queue.
  void Grant(Block record, uint32_t terms, proto::LeaseWord before, ServerTime now);
  void Deny(Block record, ServerTime now);

  bool MakeRoomFor(Block record, ServerTime now);  // Under the cap.
  void Advance(Pool& pool, ServerTime now);

  uint64_t cap_bytes_;
  uint64_t denials_ = 0;
};

}  // namespace leasekv::server
