#include "server/lease/staged_policy.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;

// Stage s is worth 3^(s - 1) terms. These sums count the stages below too.
constexpr std::array<uint32_t, 4> kTermsUpTo = {0, 1, 4, 13};
constexpr uint32_t kTopStage = kTermsUpTo.size() - 1;

// Shares of the capacity.
constexpr double kFirstProbation = 0.1;
constexpr double kLeastProbation = 0.02;
constexpr double kMostProbation = 0.9;
constexpr double kLeastLapsed = 0.05;
constexpr double kNearMiss = 0.1;

constexpr uint64_t kAdaptationStep = 2;  // In sizes of the record that came back.
constexpr uint64_t kInsertsPerTarget = 16;

constexpr int kMostPerEviction = 64;  // Records moved, which bounds the time that one takes.
constexpr Duration kLongestQuietWhenSpared = 10ms;

uint32_t StageOf(LeaseWord lease) {
  uint32_t stage = 0;
  while (lease.terms() > kTermsUpTo[stage]) ++stage;
  return stage;
}

}  // namespace

StagedPolicy::StagedPolicy(const Records& records, const Budget& budget,
                           const LeaseOptions& options)
    : LeasePolicy(records, budget, options),
      target_share_(options.target_share),
      probation_(records),
      probation_target_(budget.Share(kFirstProbation)) {
  ChooseTarget();
}

// The quiet time is a quarter of the stage's own terms.
StagedPolicy::Worth StagedPolicy::WorthOf(uint32_t stage) const {
  if (ByAge()) return {};
  return {kTermsUpTo[stage], kTermsUpTo[stage] - kTermsUpTo[stage - 1]};
}

void StagedPolicy::OnInsert(Block record, uint64_t key_hash, ServerTime now) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ += charge;
  ++held_records_;
  headroom_.Add(charge);
  if (++inserts_ % kInsertsPerTarget == 0) ChooseTarget();

  if (const std::optional<Ghosts::Ghost> ghost = ghosts_.Take(key_hash)) {
    Adapt(*ghost, charge);
    Promote(record, ghost->origin == Ghosts::Origin::kLapsed ? 2 : 1, now);
  } else if (held_bytes_ <= target_bytes()) {
    // While memory is free, a lease displaces nothing.
    const bool sampled = free_leases_.OnGrant(now);
    GrantOrDeny(record, sampled ? Worth{.quiet_quarters = 0} : WorthOf(1), now);
  } else {
    StartProbation(record, now);
  }
}

void StagedPolicy::OnRenew(Block record, ServerTime now) {
  const LeaseWord lease = LeaseOf(record);
  if (OnProbation(record)) {
    rereads_.OnProbationEnd(/*reread=*/true, held_records_);
    LeaveProbation(record);
    Promote(record, 1, now);
  } else if (!lease.leased()) {
    Renew(record, WorthOf(2), now);  // It had reached the first stage before it lapsed.
  } else {
    // Many clients may report the same use. Only the first of them moves the record up.
    const bool news = now >= lease.granted() + lease.quiet() / 2;
    if (lease.terms() == 1 && lease.quiet() == 0ns) free_leases_.OnSampleRenewed();
    if (news && StageOf(lease) == kTopStage) shift_detector_.OnTopStageRenewal();
    Renew(record, WorthOf(std::min(StageOf(lease) + (news ? 1 : 0), kTopStage)), now);
  }
}

void StagedPolicy::Promote(Block record, uint32_t stage, ServerTime now) {
  if (ByAge()) {
    shift_detector_ = {};
  } else if (shift_detector_.OnPromotion(held_records_)) {
    doubted_until_ = now;
  }
  GrantOrDeny(record, WorthOf(stage), now);
}

void StagedPolicy::OnEvict(Block record, uint64_t key_hash, ServerTime now) {
  last_eviction_ = now;
  if (OnProbation(record)) rereads_.OnProbationEnd(/*reread=*/false, held_records_);
  free_leases_.OnEvict(records_.charge(record));
  ghosts_.Add(key_hash, OnProbation(record) ? Ghosts::Origin::kProbation : Ghosts::Origin::kLapsed,
              held_records_);
}

void StagedPolicy::OnRemove(Block record) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ -= charge;
  --held_records_;
  headroom_.Remove(charge);
  OnProbation(record) ? LeaveProbation(record) : LeasePolicy::OnRemove(record);
}

void StagedPolicy::OnReplace(Block record, uint64_t old_charge, ServerTime now) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ += charge - old_charge;
  headroom_.Remove(old_charge);
  headroom_.Add(charge);
  if (!OnProbation(record)) return LeasePolicy::OnReplace(record, old_charge, now);
  probation_.Relink(record);
  probation_bytes_ += charge - old_charge;
}

Block StagedPolicy::NextVictim(ServerTime now) {
  doubted_until_ = std::max(doubted_until_, free_leases_.DoubtedUntil(budget_.capacity_bytes));
  EndDoubtedLeases(now);
  RecordQueue& queue = QueueToEvictFrom(now);
  // A record that is still in its quiet time may be in heavy use. It gets a chance to show that.
  for (int spared = 0; spared < kMostPerEviction && queue.front() != kNoBlock; ++spared) {
    const Block record = queue.front();
    const LeaseWord lease = LeaseOf(record);
    if (now >= lease.hear_again()) break;
    const Duration quiet = std::min((now - lease.granted()) / 8, kLongestQuietWhenSpared);
    LeaseOf(record) = {now, now, quiet, lease.standing()};
    queue.MoveToBack(record);
  }
  return queue.front();
}

RecordQueue& StagedPolicy::QueueToEvictFrom(ServerTime now) {
  if (!ByAge())
    return probation_bytes_ > probation_target_ || lapsed_.front() == kNoBlock ? probation_
                                                                               : lapsed_;
  const auto oldest = [&](const RecordQueue& queue) {
    return queue.front() == kNoBlock ? ServerTime::max() : LeaseOf(queue.front()).granted();
  };
  if (!controller_.fixed() && lapsed_.front() == kNoBlock && oldest(leased_) < oldest(probation_)) {
    EndOldestTerm(/*may_extend=*/false, now);
  }
  return oldest(probation_) < oldest(lapsed_) ? probation_ : lapsed_;
}

// Only promotions end other leases, a few at a time. That is too slow after the hot set has
// shifted, and under a load of writes alone it would leave the first records in place for ever.
void StagedPolicy::EndDoubtedLeases(ServerTime now) {
  for (int ended = 0; ended < kMostPerEviction && leased_.front() != kNoBlock; ++ended) {
    const Block record = leased_.front();
    const LeaseWord lease = LeaseOf(record);
    if (lease.granted() > doubted_until_ || now < lease.expires()) return;
    LeasePolicy::OnRemove(record);
    StartProbation(record, now);
  }
}

// While nothing is evicted, renewals decide nothing, so ever fewer are asked for.
Duration StagedPolicy::QuietWithoutLease(ServerTime now) const {
  return controller_.fixed() ? 0ns : (now - last_eviction_) / 4;
}

// Reads just after a write say little about the future, so the first quarter of probation is quiet.
void StagedPolicy::StartProbation(Block record, ServerTime now) {
  const Block oldest = probation_.front();
  const Duration length = oldest == kNoBlock ? 0ns : now - LeaseOf(oldest).granted();
  LeaseOf(record) = {now, now, std::max(length / 4, QuietWithoutLease(now)),
                     LeaseWord::kOnProbation};
  probation_.PushBack(record);
  probation_bytes_ += records_.charge(record);
}

void StagedPolicy::LeaveProbation(Block record) {
  probation_.Remove(record);
  probation_bytes_ -= records_.charge(record);
}

void StagedPolicy::Adapt(const Ghosts::Ghost& ghost, uint64_t charge) {
  if (ByAge()) return;
  const bool from_probation = ghost.origin == Ghosts::Origin::kProbation;
  if (from_probation &&
      probation_target_ + budget_.Share(ghost.shortfall) <= budget_.Share(kMostProbation)) {
    rereads_.OnLateReread();
  }
  if (ghost.shortfall > kNearMiss) return;
  const uint64_t step = kAdaptationStep * charge;
  const uint64_t moved = from_probation ? probation_target_ + step
                                        : probation_target_ - std::min(probation_target_, step);
  probation_target_ =
      std::clamp(moved, budget_.Share(kLeastProbation), budget_.Share(kMostProbation));
}

void StagedPolicy::ChooseTarget() {
  if (target_share_) return;
  const uint64_t cap = budget_.max_granted_bytes();
  const double leased_share =
      static_cast<double>(target_bytes()) / static_cast<double>(budget_.capacity_bytes);
  // A few huge records would leave the bound no room at all.
  const uint64_t headroom = std::min(headroom_.Bytes(leased_share), cap / 2);
  const uint64_t unleased = (ByAge() ? 0 : probation_target_) + budget_.Share(kLeastLapsed);
  controller_.SetTarget(std::min(cap - headroom, budget_.capacity_bytes - unleased));
}

}  // namespace leasekv::server
