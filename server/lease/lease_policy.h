#pragma once

#include <optional>

#include "server/lease/record_queue.h"
#include "server/lease/term_controller.h"
#include "server/store/residency_policy.h"

namespace leasekv::server {

struct LeaseOptions {
  double target_share = 0.8;  // k, as a share of the arena.
  std::optional<Duration> fixed_term;
};

// The lease cache of Tan, Zhang and Wang: a new record and each renewal get the term T.
// A record whose lease has ended, or was denied at the cap, waits in line to be evicted, and a
// renewal takes it out of that line.
class LeasePolicy final : public ResidencyPolicy {
 public:
  LeasePolicy(const Records& records, const Layout& layout, const LeaseOptions& options);

  void OnInsert(Block record, ServerTime now) override;
  void OnRenew(Block record, ServerTime now) override;
  void OnRemove(Block record) override;
  void OnReplace(Block record, uint64_t old_charge, ServerTime now) override;
  bool Promise(Block record, ServerTime time, ServerTime now) override;
  void Advance(ServerTime now) override;
  bool ReduceTo(uint64_t bytes, ServerTime now) override;
  void SetAside(uint64_t bytes) override;
  Block NextVictim() const override { return unleased_.front(); }

  uint64_t leased_bytes() const override { return leased_bytes_; }
  uint64_t denials() const override { return denials_; }
  Duration term() const override { return controller_.term(); }

 private:
  proto::LeaseWord& LeaseOf(Block record) const { return records_.header(record).lease; }
  bool IsLeased(Block record) const { return LeaseOf(record).stage() != 0; }

  // These three take a record that is in neither queue.
  void Grant(Block record, proto::LeaseWord before, ServerTime now);
  void Deny(Block record, ServerTime now);
  bool GrantOrDeny(Block record, ServerTime now);

  bool EndOldest(ServerTime now);

  const Records records_;
  const Layout layout_;
  TermController controller_;
  RecordQueue leased_;  // In order of grant.
  RecordQueue unleased_;
  uint64_t cap_bytes_;
  uint64_t leased_bytes_ = 0;
  uint64_t denied_bytes_ = 0;  // New records denied since the leases were last within k.
  uint64_t denials_ = 0;
};

}  // namespace leasekv::server
