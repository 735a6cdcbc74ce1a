#pragma once

#include "server/lease/free_leases.h"
#include "server/lease/ghosts.h"
#include "server/lease/headroom.h"
#include "server/lease/lease_policy.h"
#include "server/lease/reread_gauge.h"
#include "server/lease/shift_detector.h"

namespace leasekv::server {

// The staged terms of Berger et al.: each renewal moves a record up a stage, a higher stage is
// worth more terms, and a record that has used up its stage's terms is in the stage below.
//
// A new record starts on probation, with no lease, so keys that are read once never displace those
// that are read again. An evicted key that comes back soon skips probation, and shows which of the
// two unleased queues was too short. Probation's share of the memory follows those signs.
// While nearly every new record is read again, there are no stages, and the oldest record goes.
class StagedPolicy final : public LeasePolicy {
 public:
  StagedPolicy(const Records& records, const Budget& budget, const LeaseOptions& options);

  void OnInsert(Block record, uint64_t key_hash, ServerTime now) override;
  void OnRenew(Block record, ServerTime now) override;
  void OnEvict(Block record, uint64_t key_hash, ServerTime now) override;
  void OnRemove(Block record) override;
  void OnReplace(Block record, uint64_t old_charge, ServerTime now) override;
  Block NextVictim(ServerTime now) override;

 private:
  Worth WorthOf(uint32_t stage) const;

  bool OnProbation(Block record) const {
    return LeaseOf(record).standing() == proto::LeaseWord::kOnProbation;
  }
  Duration QuietWithoutLease(ServerTime now) const override;
  bool ByAge() const { return rereads_.nearly_all(); }
  RecordQueue& QueueToEvictFrom(ServerTime now);
  void Promote(Block record, uint32_t stage, ServerTime now);
  void EndDoubtedLeases(ServerTime now);
  void StartProbation(Block record, ServerTime now);
  void LeaveProbation(Block record);
  void Adapt(const Ghosts::Ghost& ghost, uint64_t charge);
  void ChooseTarget();

  const std::optional<double> target_share_;
  RecordQueue probation_;
  uint64_t probation_bytes_ = 0;
  uint64_t probation_target_;
  uint64_t held_bytes_ = 0;
  uint64_t held_records_ = 0;
  uint64_t inserts_ = 0;
  ServerTime last_eviction_{-TermController::kFirstTerm};
  ServerTime doubted_until_ = ServerTime::min();  // Leases granted by then go back on probation.
  ShiftDetector shift_detector_;
  FreeLeases free_leases_;
  RereadGauge rereads_;
  Headroom headroom_;
  Ghosts ghosts_;
};

}  // namespace leasekv::server
