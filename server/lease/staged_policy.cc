#include "server/lease/staged_policy.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;
using Origin = Ghosts::Origin;

// Stage s adds 3^(s - 1) terms. Each entry is the total for that stage and those below it.
constexpr std::array<uint32_t, 4> kTermsUpTo = {0, 1, 4, 13};
constexpr uint32_t kTopStage = kTermsUpTo.size() - 1;

// Shares of the capacity.
constexpr double kFirstProbation = 0.1;
constexpr double kLeastProbation = 0.02;
constexpr double kMostProbation = 0.9;
constexpr double kLeastLapsed = 0.05;
constexpr double kNearMiss = 0.1;
constexpr double kWrittenTarget = 0.85;
constexpr double kShadowLru = 0.95;  // A margin for its error, so that neither pool is starved.

constexpr uint64_t kAdaptationStep = 2;  // In multiples of the returning record's size.
constexpr uint64_t kInsertsPerTarget = 16;

constexpr int kMostPerEviction = 64;  // Bounds the records that one eviction requeues.
constexpr Duration kLongestQuietWhenSpared = 10ms;
constexpr Duration kLongestQuietWhenWritten = 1h;

uint32_t StageOf(uint32_t terms) {
  uint32_t stage = 0;
  while (terms > kTermsUpTo[stage]) ++stage;
  return stage;
}

uint64_t PartOf(uint64_t bytes, double share) {
  return static_cast<uint64_t>(static_cast<double>(bytes) * share);
}

}  // namespace

StagedPolicy::StagedPolicy(const Records& records, const Budget& budget,
                           const LeaseOptions& options)
    : LeasePolicy(records, budget, options),
      target_share_(options.target_share),
      lru_(budget.Share(kShadowLru)),
      probation_(records),
      probation_target_(budget.Share(kFirstProbation)) {
  // Written records get no promise, or those just read would leave no room for a burst of new ones.
  written_.promises = options.fixed_term.has_value();
  ChooseTargets();
}

void StagedPolicy::OnMiss(uint64_t key_hash) {
  LeasePolicy::OnMiss(key_hash);
  const std::optional<Origin> origin = ghosts_.Find(key_hash);
  if (origin) refills_.OnMiss(held_records_);
  if (origin >= Origin::kUnread) first_reads_.OnMiss(origin == Origin::kUnread);
}

void StagedPolicy::OnInsert(Block record, uint64_t key_hash, ServerTime now) {
  const uint64_t charge = records_.charge(record);
  Count(record);
  insert_pace_.Add(charge, budget_.capacity_bytes, now);
  last_insert_ = now;
  if (++inserts_ % kInsertsPerTarget == 0) ChooseTargets();

  const bool missed = misses_.Take(key_hash);
  const std::optional<Ghosts::Ghost> ghost = ghosts_.Take(key_hash);
  if (missed && ghost) refills_.OnRefill();
  const bool written = !missed || refills_.misses_are_final();
  LeaseOf(record) = written ? LeaseWord::Unread(/*in_written_pool=*/true) : LeaseWord();
  written_records_ += written ? 1 : 0;
  NoteUse(record, key_hash, now);

  if (written) {
    GrantToNewRecord(record, now);
  } else if (ghost) {
    Adapt(*ghost, charge);
    Promote(record, ghost->origin == Origin::kLapsed ? 2 : 1, now);
  } else if (held_bytes_ <= target_bytes()) {
    GrantOrDeny(record, 1, now);  // While memory is free, a lease displaces nothing.
  } else {
    StartProbation(record, now);
  }
}

void StagedPolicy::OnRenew(Block record, uint64_t key_hash, ServerTime now) {
  NoteUse(record, key_hash, now);
  const LeaseWord lease = LeaseOf(record);
  if (IsWritten(record)) {
    Renew(record, 1, now);
  } else if (OnProbation(record)) {
    rereads_.OnProbationEnd(/*reread=*/true, held_records_);
    LeaveProbation(record);
    Promote(record, 1, now);
  } else if (!lease.leased()) {
    Renew(record, TermsOf(2), now);  // It had reached the first stage before it lapsed.
  } else {
    // Many clients may report the same use. Only the first report moves the record up a stage.
    const bool is_new_use = now >= lease.granted() + lease.quiet() / 2;
    if (is_new_use && StageOf(lease.terms()) == kTopStage) shift_detector_.OnTopStageRenewal();
    Renew(record, TermsOf(std::min(StageOf(lease.terms()) + (is_new_use ? 1 : 0), kTopStage)), now);
  }
}

void StagedPolicy::OnFirstRead(Block record, uint64_t key_hash, ServerTime now) {
  first_reads_.renews() ? LeasePolicy::OnFirstRead(record, key_hash, now)
                        : LeaseOf(record).MarkRead();
}

void StagedPolicy::NoteUse(Block record, uint64_t key_hash, ServerTime now) {
  if (written_records_ > 0 && lru_.Touch(key_hash, records_.charge(record), IsWritten(record), now))
    ChooseTargets();
}

void StagedPolicy::OnEvict(Block record, uint64_t key_hash, ServerTime now) {
  last_eviction_ = now;
  if (OnProbation(record)) rereads_.OnProbationEnd(/*reread=*/false, held_records_);
  Origin origin = OnProbation(record) ? Origin::kProbation : Origin::kLapsed;
  if (IsWritten(record)) origin = LeaseOf(record).unread() ? Origin::kUnread : Origin::kRead;
  ghosts_.Add(key_hash, origin, held_records_);
  Remove(record);
}

void StagedPolicy::OnDelete(Block record, uint64_t key_hash) {
  if (written_records_ > 0 && lru_.Erase(key_hash, records_.charge(record))) ChooseTargets();
  Remove(record);
}

// The ghosts are left out: they take 8 bytes for each record, and are soon learned again.
void StagedPolicy::Persist(Archive& archive) {
  LeasePolicy::Persist(archive);
  archive(held_bytes_, held_records_, inserts_, insert_pace_, last_insert_, last_eviction_,
          headroom_, written_records_, lru_, refills_, first_reads_, probation_, probation_bytes_,
          probation_target_, last_shift_, shift_detector_, rereads_);
}

void StagedPolicy::OnRestore(Block record, uint64_t key_hash, ServerTime now) {
  Count(record);
  written_records_ += IsWritten(record) ? 1 : 0;
  NoteUse(record, key_hash, LeaseOf(record).granted());
  if (!OnProbation(record)) return Requeue(record, now);
  probation_.PushBack(record);
  probation_bytes_ += records_.charge(record);
}

void StagedPolicy::Count(Block record) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ += charge;
  ++held_records_;
  headroom_.Add(charge);
}

void StagedPolicy::Remove(Block record) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ -= charge;
  --held_records_;
  headroom_.Remove(charge);
  if (IsWritten(record) && --written_records_ == 0) lru_.Clear();
  OnProbation(record) ? LeaveProbation(record) : Unlink(record);
}

void StagedPolicy::OnReplace(Block record, uint64_t old_charge, ServerTime now) {
  const uint64_t charge = records_.charge(record);
  held_bytes_ += charge - old_charge;
  headroom_.Remove(old_charge);
  headroom_.Add(charge);
  if (!OnProbation(record)) return LeasePolicy::OnReplace(record, old_charge, now);
  if (records_.IsParked(record)) return;
  probation_.Relink(record);
  probation_bytes_ += charge - old_charge;
}

Block StagedPolicy::NextVictim(ServerTime now) {
  const Block written = WrittenVictim(now);
  if (written != kNoBlock && lru_.HasEvicted(LeaseOf(written).granted())) return written;
  const Block filled = FilledVictim(now);
  return filled != kNoBlock ? filled : written;
}

void StagedPolicy::Park(Block victim) {
  if (!OnProbation(victim)) return LeasePolicy::Park(victim);
  LeaveProbation(victim);
  records_.links(victim) = {victim, victim};
}

// A record in its quiet time may be in heavy use, since readers do not report it. So end its quiet
// time and move it to the back of the queue, where a renewal can still save it.
Block StagedPolicy::WrittenVictim(ServerTime now) {
  RecordQueue& queue = written_.lapsed;
  for (int spared = 0; spared < kMostPerEviction && queue.front() != kNoBlock; ++spared) {
    const Block record = queue.front();
    const LeaseWord lease = LeaseOf(record);
    if (now >= lease.hear_again()) break;
    LeaseOf(record).Update(
        {lease.granted(), lease.expires(), now - lease.granted(), LeaseWord::kLapsed});
    queue.MoveToBack(record);
  }
  return queue.front();
}

Block StagedPolicy::FilledVictim(ServerTime now) {
  EndLeasesFromBeforeShift(now);
  // Advance ends only a few terms at a time, too few to make room for a burst of written records.
  if (probation_.front() == kNoBlock && main_.lapsed.front() == kNoBlock &&
      main_.leased_bytes > main_.controller.target_bytes()) {
    Reduce(main_, main_.leased_bytes - 1, now);
  }
  RecordQueue& queue = QueueToEvictFrom(now);
  // A second chance as in WrittenVictim, except that the record's grant time is also reset.
  for (int spared = 0; spared < kMostPerEviction && queue.front() != kNoBlock; ++spared) {
    const Block record = queue.front();
    const LeaseWord lease = LeaseOf(record);
    if (now >= lease.hear_again()) break;
    const Duration quiet = std::min((now - lease.granted()) / 8, kLongestQuietWhenSpared);
    LeaseOf(record).Update({now, now, quiet, lease.standing()});
    queue.MoveToBack(record);
  }
  return queue.front();
}

RecordQueue& StagedPolicy::QueueToEvictFrom(ServerTime now) {
  RecordQueue& lapsed = main_.lapsed;
  if (!EvictsOldestFirst()) {
    const bool over = probation_bytes_ > PartOf(probation_target_, ShareOfPool(/*written=*/false));
    return over || lapsed.front() == kNoBlock ? probation_ : lapsed;
  }
  const auto oldest = [&](const RecordQueue& queue) {
    return queue.front() == kNoBlock ? ServerTime::max() : LeaseOf(queue.front()).granted();
  };
  if (!main_.controller.fixed() && lapsed.front() == kNoBlock && probation_.front() != kNoBlock &&
      oldest(main_.leased) < oldest(probation_)) {
    EndOldestTerm(main_, /*may_extend=*/false, now);
  }
  return oldest(probation_) < oldest(lapsed) ? probation_ : lapsed;
}

uint32_t StagedPolicy::TermsOf(uint32_t stage) const {
  return EvictsOldestFirst() ? 1 : kTermsUpTo[stage];
}

void StagedPolicy::Promote(Block record, uint32_t stage, ServerTime now) {
  if (EvictsOldestFirst()) {
    shift_detector_ = {};
  } else if (shift_detector_.OnPromotion(held_records_)) {
    last_shift_ = now;
  }
  GrantOrDeny(record, TermsOf(stage), now);
}

// Puts leases from before a shift of the hot set back on probation. Otherwise they would end only a
// few at a time, as promotions push them out, which is too slow.
void StagedPolicy::EndLeasesFromBeforeShift(ServerTime now) {
  for (int ended = 0; ended < kMostPerEviction && main_.leased.front() != kNoBlock; ++ended) {
    const Block record = main_.leased.front();
    const LeaseWord lease = LeaseOf(record);
    if (lease.granted() > last_shift_ || now < lease.expires()) return;
    Unlink(record);
    StartProbation(record, now);
  }
}

Duration StagedPolicy::QuietWhenGranted(Block record, uint32_t terms, ServerTime now) const {
  const TermController& controller = main_.controller;
  // Renewals need to reorder written records only as fast as new keys push them out.
  if (IsWritten(record) && !controller.fixed())
    return std::clamp(insert_pace_.TimeToFill(now) / 8, LeaseWord::kTick, kLongestQuietWhenWritten);
  // A quarter of the terms that its stage adds.
  const uint32_t stage = StageOf(terms);
  return controller.term() / 4 * (kTermsUpTo[stage] - kTermsUpTo[stage - 1]);
}

Duration StagedPolicy::QuietWhenLapsed(Block record, ServerTime now) const {
  const Duration quiet = LeasePolicy::QuietWhenLapsed(record, now);
  // If a new key ended a written record's lease, eviction is near, so end the quiet time too.
  if (IsWritten(record)) return now == last_insert_ ? quiet : LeaseOf(record).quiet();
  const Duration more = QuietWithoutLease(now);
  return more > quiet / 4 ? now - LeaseOf(record).granted() + more : quiet;
}

// While nothing is evicted, renewals change nothing, so the quiet time keeps growing.
Duration StagedPolicy::QuietWithoutLease(ServerTime now) const {
  return main_.controller.fixed() ? 0ns : (now - last_eviction_) / 4;
}

// Reads just after a write say little about the future, so the first quarter of probation is quiet.
void StagedPolicy::StartProbation(Block record, ServerTime now) {
  const Block oldest = probation_.front();
  const Duration length = oldest == kNoBlock ? 0ns : now - LeaseOf(oldest).granted();
  LeaseOf(record).Update(
      {now, now, std::max(length / 4, QuietWithoutLease(now)), LeaseWord::kOnProbation});
  probation_.PushBack(record);
  probation_bytes_ += records_.charge(record);
}

void StagedPolicy::LeaveProbation(Block record) {
  if (records_.IsParked(record)) return;
  probation_.Remove(record);
  probation_bytes_ -= records_.charge(record);
}

void StagedPolicy::Adapt(const Ghosts::Ghost& ghost, uint64_t charge) {
  if (EvictsOldestFirst() || ghost.origin >= Origin::kUnread) return;
  const bool from_probation = ghost.origin == Origin::kProbation;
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

// A pool may use all the memory that LRU would not give to the other pool.
double StagedPolicy::ShareOfPool(bool written) const {
  return 1 -
         static_cast<double>(lru_.bytes(!written)) / static_cast<double>(budget_.capacity_bytes);
}

void StagedPolicy::ChooseTargets() {
  // Each pool's k, if it had all of the memory.
  uint64_t written = budget_.Share(target_share_.value_or(kWrittenTarget));
  uint64_t filled = written;
  if (!target_share_) {
    const uint64_t cap = budget_.max_granted_bytes();
    const double leased_share =
        static_cast<double>(target_bytes()) / static_cast<double>(budget_.capacity_bytes);
    // With a few huge records the headroom could take the whole cap, so limit it to half.
    const uint64_t headroom = std::min(headroom_.Bytes(leased_share), cap / 2);
    const uint64_t unleased =
        (EvictsOldestFirst() ? 0 : probation_target_) + budget_.Share(kLeastLapsed);
    written = std::min(cap - budget_.spare_bytes, written);
    filled = std::min(cap - headroom, budget_.capacity_bytes - unleased);
  }
  written_.controller.SetTarget(PartOf(written, ShareOfPool(/*written=*/true)));
  main_.controller.SetTarget(PartOf(filled, ShareOfPool(/*written=*/false)));
}

// Free memory counts towards both pools' targets, so their sum is scaled back to one cache.
uint64_t StagedPolicy::target_bytes() const {
  const uint64_t filled = main_.controller.target_bytes();
  if (written_records_ == 0) return filled;
  const uint64_t written = written_.controller.target_bytes();
  const double shares = ShareOfPool(/*written=*/false) + ShareOfPool(/*written=*/true);
  return written_records_ == held_records_ ? written : PartOf(filled + written, 1 / shares);
}

}  // namespace leasekv::server
