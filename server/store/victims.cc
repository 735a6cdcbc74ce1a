// Which record a Store evicts next, and what an eviction does.

#include "server/store/store.h"

namespace leasekv::server {
namespace {

constexpr size_t kLargestCopiedVictim = 64 * kKiB;
constexpr int kMostHeadsPassedOver = 256;

}  // namespace

// The policy chooses, except that no head goes before its tails.
Store::Allocation Store::NextVictim(Block keep, ServerTime now) {
  if (chains_.empty()) return {Room::kFound, policy_.NextVictim(now)};
  for (int passed_over = 0;;) {
    while (const std::optional<uint64_t> due = chains_.TakeDue(partition_)) {
      if (const Block record = FindHash(*due); record != kNoBlock && records_.IsParked(record))
        return {Room::kFound, record};
    }
    if (const Block victim = policy_.NextVictim(now); victim != kNoBlock) {
      if (!chains_.ParkIfHead(HashOf(victim))) return {Room::kFound, victim};
      policy_.Park(victim);
      continue;
    }
    const std::optional<uint64_t> oldest = chains_.OldestParked(partition_);
    if (!oldest) return {Room::kFound, kNoBlock};
    const Block head = FindHash(*oldest);
    const bool is_parked = head != kNoBlock && records_.IsParked(head);
    const Chains::Evicted nearer =
        is_parked ? GetNearerTo(*oldest, keep, now) : Chains::Evicted::kNo;
    if (nearer == Chains::Evicted::kTryAgain) return {Room::kSoon};
    if (nearer == Chains::Evicted::kYes) continue;
    // Its tail is promised, so it goes to the back. If all are, a broken chain is better than a
    // refused write.
    if (is_parked && ++passed_over < kMostHeadsPassedOver && chains_.ParkIfHead(*oldest)) continue;
    chains_.Unpark(*oldest);
    if (is_parked) return {Room::kFound, head};
  }
}

// For when only heads are left without a lease. It evicts a tail of this one, or ends some lease.
Chains::Evicted Store::GetNearerTo(uint64_t head_hash, Block keep, ServerTime now) {
  const uint64_t tail = chains_.ATailOf(head_hash);
  const auto evict_tail = [&](bool even_if_leased) {
    if (tail == head_hash) return Chains::Evicted::kYes;  // It has just become due.
    if (geometry_.HomeBucket(tail) - first_bucket_ >= layout_.buckets)
      return chains_.evict_tail(tail, even_if_leased);
    const bool is_kept = keep != kNoBlock && HashOf(keep) == tail;
    return is_kept ? Chains::Evicted::kNo : EvictTail(tail, even_if_leased, now);
  };
  if (evict_tail(/*even_if_leased=*/false) == Chains::Evicted::kYes) return Chains::Evicted::kYes;
  const uint64_t leased = policy_.leased_bytes();
  if (leased > 0 && policy_.ReduceTo(leased - 1, now)) return Chains::Evicted::kYes;
  return evict_tail(/*even_if_leased=*/true);
}

Chains::Evicted Store::EvictTail(uint64_t hash, bool even_if_leased, ServerTime now) {
  const Block record = FindHash(hash);
  // Another thread may have removed it, or given it a follower, since it was chosen.
  if (record == kNoBlock || chains_.IsHead(hash)) return Chains::Evicted::kYes;
  const proto::LeaseWord lease = records_.header(record).lease;
  if (lease.expires() > now || (lease.leased() && !even_if_leased)) return Chains::Evicted::kNo;
  Evict(record, now);
  return Chains::Evicted::kYes;
}

bool Store::IsHead(Block record) const {
  return !chains_.empty() && chains_.IsHead(HashOf(record));
}

void Store::Evict(Block record, ServerTime now) {
  UnpublishVictim(record, now);
  Release(record);
}

void Store::UnpublishVictim(Block record, ServerTime now) {
  const uint64_t hash = HashOf(record);
  CountEviction(record);
  policy_.OnEvict(record, hash, now);
  if (observer_ != nullptr) observer_->OnEvict(records_.header(record));
  if (on_evict) on_evict(record, hash);
  Unpublish(record, hash);
}

void Store::CountEviction(Block record) {
  ++evictions_;
  unread_evictions_ += records_.header(record).lease.unread() ? 1 : 0;
}

bool Store::IsTooLargeToCopy(Block victim) const {
  const size_t size = records_.header(victim).value_size();
  return size > kLargestCopiedVictim || !IsSmallTransfer(size);
}

void Store::PinVictim(Block victim) {
  AddPin(victim, /*current=*/true);
  pins_[victim].is_awaited = true;
  awaited_granules_ += records_.granules(victim);
}

void Store::UnpinVictim(Block victim) {
  if (std::exchange(pins_[victim].is_awaited, false))
    awaited_granules_ -= records_.granules(victim);
  Unpin(victim);
}

// They no longer count as transfers either, which the next ones would have to wait for.
void Store::StopAwaitingVictims() {
  for (auto& [block, pin] : pins_) {
    if (!std::exchange(pin.is_awaited, false) || std::exchange(pin.is_stuck, true)) continue;
    PinnedBytesLike(block) -= Bytes(records_.granules(block));
    stuck_bytes_ += Bytes(records_.granules(block));
  }
  awaited_granules_ = 0;
}

}  // namespace leasekv::server
