#pragma once

#include "server/lease/first_read_gauge.h"
#include "server/lease/ghosts.h"
#include "server/lease/headroom.h"
#include "server/lease/lease_policy.h"
#include "server/lease/refill_gauge.h"
#include "server/lease/reread_gauge.h"
#include "server/lease/shadow_lru.h"
#include "server/lease/shift_detector.h"

namespace leasekv::server {

// The default policy. It treats a record according to how it entered the cache.
//
// A *written* record was stored before anyone asked for it. Its reads are still to come, and a miss
// may lose it for good, so it stays as long as under LRU. These records use the second pool.
//
// A *filled* record was stored after a miss, and will be stored again if it is evicted too early.
// These share the rest of the memory, by the staged terms of Berger et al.: each renewal moves a
// record up a stage, a higher stage lasts more terms, and a record that has used up its stage's
// terms drops to the stage below.
//
// A filled record starts on probation, with no lease, so keys that are read once never displace
// those that are read again. An evicted key that returns soon skips probation. It also shows which
// unleased queue (probation or lapsed) was too short, and probation's share of the memory adapts.
// While nearly every new record is read again, stages are off and the oldest record is evicted.
class StagedPolicy final : public LeasePolicy {
 public:
  StagedPolicy(const Records& records, const Budget& budget, const LeaseOptions& options);

  void OnMiss(uint64_t key_hash) override;
  void OnInsert(Block record, uint64_t key_hash, ServerTime now) override;
  void OnRenew(Block record, uint64_t key_hash, ServerTime now) override;
  void OnFirstRead(Block record, uint64_t key_hash, ServerTime now) override;
  void OnEvict(Block record, uint64_t key_hash, ServerTime now) override;
  void OnDelete(Block record, uint64_t key_hash) override;
  void OnReplace(Block record, uint64_t old_charge, ServerTime now) override;
  Block NextVictim(ServerTime now) override;
  void Park(Block victim) override;
  void Persist(Archive& archive) override;
  void OnRestore(Block record, uint64_t key_hash, ServerTime now) override;
  uint64_t target_bytes() const override;

 private:
  bool IsWritten(Block record) const { return LeaseOf(record).in_written_pool(); }
  bool OnProbation(Block record) const {
    return LeaseOf(record).standing() == proto::LeaseWord::kOnProbation;
  }
  bool EvictsOldestFirst() const { return rereads_.nearly_all(); }

  void NoteUse(Block record, uint64_t key_hash, ServerTime now);
  void Count(Block record);
  void Remove(Block record);
  void ChooseTargets();
  double ShareOfPool(bool written) const;

  Duration QuietWhenGranted(Block record, uint32_t terms, ServerTime now) const override;
  Duration QuietWhenLapsed(Block record, ServerTime now) const override;
  Duration QuietWithoutLease(ServerTime now) const;

  // For written records.
  Block WrittenVictim(ServerTime now);

  // For filled records.
  uint32_t TermsOf(uint32_t stage) const;
  Block FilledVictim(ServerTime now);
  RecordQueue& QueueToEvictFrom(ServerTime now);
  void Promote(Block record, uint32_t stage, ServerTime now);
  void EndLeasesFromBeforeShift(ServerTime now);
  void StartProbation(Block record, ServerTime now);
  void LeaveProbation(Block record);
  void Adapt(const Ghosts::Ghost& ghost, uint64_t charge);

  const std::optional<double> target_share_;
  uint64_t held_bytes_ = 0;
  uint64_t held_records_ = 0;
  uint64_t inserts_ = 0;
  Pace insert_pace_;
  ServerTime last_insert_ = ServerTime::min();
  ServerTime last_eviction_{-TermController::kFirstTerm};
  Headroom headroom_;
  Ghosts ghosts_;

  uint64_t written_records_ = 0;
  ShadowLru lru_;  // Updated only while there are written records.
  RefillGauge refills_;
  FirstReadGauge first_reads_;

  RecordQueue probation_;
  uint64_t probation_bytes_ = 0;
  uint64_t probation_target_;  // In bytes, as if filled records had all of the memory.
  ServerTime last_shift_ = ServerTime::min();  // When the hot set last shifted.
  ShiftDetector shift_detector_;
  RereadGauge rereads_;
};

}  // namespace leasekv::server
