#pragma once

#include "server/lease/lease_options.h"
#include "server/lease/record_queue.h"
#include "server/lease/term_controller.h"
#include "server/store/residency_policy.h"

namespace leasekv::server {

// The lease cache of Tan, Zhang and Wang: a new record and each renewal get the term T.
// A record whose lease has lapsed, or was denied at the cap, waits in line to be evicted, and a
// renewal takes it out of that line.
//
// A subclass may make a lease worth several terms. They are granted one at a time, so that a change
// of T acts at once, and only the first carries a promise.
class LeasePolicy : public ResidencyPolicy {
 public:
  static constexpr double kDefaultTargetShare = 0.8;

  // `records` must outlive the policy.
  LeasePolicy(const Records& records, const Budget& budget, const LeaseOptions& options);

  void OnInsert(Block record, uint64_t key_hash, ServerTime now) override;
  void OnRenew(Block record, ServerTime now) override;
  void OnEvict(Block /*record*/, uint64_t /*key_hash*/, ServerTime /*now*/) override {}
  void OnRemove(Block record) override;
  void OnReplace(Block record, uint64_t old_charge, ServerTime now) override;
  bool Promise(Block record, ServerTime time, ServerTime now) override;
  void Advance(ServerTime now) final;
  bool ReduceTo(uint64_t bytes, ServerTime now) final;
  void SetAside(uint64_t bytes) final;
  Block NextVictim(ServerTime /*now*/) override { return lapsed_.front(); }

  uint64_t leased_bytes() const final { return leased_bytes_; }
  uint64_t target_bytes() const final { return controller_.target_bytes(); }
  uint64_t denials() const final { return denials_; }
  Duration term() const final { return controller_.term(); }

 protected:
  struct Worth {
    uint32_t terms = 1;
    uint32_t quiet_quarters = 1;  // The server asks to hear again after this many times T/4.
  };

  proto::LeaseWord& LeaseOf(Block record) const { return records_.header(record).lease; }

  // Takes a record that is in no queue. Returns whether there was room under the cap.
  bool GrantOrDeny(Block record, Worth worth, ServerTime now);
  // Takes a record that is leased or lapsed.
  void Renew(Block record, Worth worth, ServerTime now);

  // How long the server may go without hearing of a record that has no lease.
  virtual Duration QuietWithoutLease(ServerTime /*now*/) const { return 0ns; }

  enum class Turn { kLapsed, kExtended, kBlocked };
  Turn EndOldestTerm(bool may_extend, ServerTime now);

  const Records& records_;
  const Budget budget_;
  TermController controller_;
  RecordQueue leased_;  // In order of grant.
  RecordQueue lapsed_;

 private:
  // These two take a record that is in no queue.
  void Grant(Block record, Worth worth, proto::LeaseWord before, ServerTime now);
  void Deny(Block record, ServerTime now);

  bool MakeRoomFor(Block record, ServerTime now);  // Under the cap.
  void Unlink(Block record);

  uint64_t cap_bytes_;
  uint64_t leased_bytes_ = 0;
  uint64_t denied_bytes_ = 0;  // New records denied since the leases were last within k.
  uint64_t denials_ = 0;
};

}  // namespace leasekv::server
