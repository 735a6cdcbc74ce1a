// How a Store finds memory: eviction, compaction, and the pins that stand in their way.

#include "server/store/store.h"

namespace leasekv::server {

Store::Allocation Store::Allocate(uint32_t granules, Block keep, ServerTime now) {
  policy_.Advance(now);
  Block block = arena_.Allocate(granules);
  if (block == kNoBlock) block = ExpireFor(granules, now);
  if (block != kNoBlock) return {Room::kFound, block};

  const bool kept_without_lease = keep != kNoBlock && !records_.header(keep).lease.leased();
  const uint64_t needed =
      Bytes(granules) + (kept_without_lease ? Bytes(records_.granules(keep)) : 0);
  if (needed > layout_.arena_bytes) return {Room::kNever};
  const uint64_t for_others = layout_.arena_bytes - needed;
  if (policy_.leased_bytes() + pinned_bytes() > for_others) {
    if (large_pinned_bytes_ > 0 || small_pinned_bytes_ > for_others) return {Room::kWait};
    if (!policy_.ReduceTo(for_others - small_pinned_bytes_, now)) return {Room::kNever};
  }

  block = EvictFor(granules, keep, now);
  if (block == kNoBlock && granules < blocked_by_pins_) block = Compact(granules, keep, now);
  if (block != kNoBlock) return {Room::kFound, block};
  if (pins_.empty()) return {Room::kNever};
  if (keep == kNoBlock) blocked_by_pins_ = std::min(blocked_by_pins_, granules);
  return {Room::kWait};
}

// Freeing more than is asked for leaves holes for compaction to move records into.
bool Store::HasRoomToCompact(uint32_t granules) const {
  return Bytes(arena_.free_granules()) >= Bytes(granules) + layout_.spare_bytes();
}

Block Store::ExpireFor(uint32_t granules, ServerTime now) {
  Block block = kNoBlock;
  while (block == kNoBlock && !HasRoomToCompact(granules) && ExpireSome(now))
    block = arena_.Allocate(granules);
  return block;
}

Block Store::EvictFor(uint32_t granules, Block keep, ServerTime now) {
  Block block = kNoBlock;
  std::optional<uint64_t> kept_hash;  // Set if `keep` had to leave the policy's queue.
  while (block == kNoBlock && !HasRoomToCompact(granules)) {
    const Block victim = policy_.NextVictim(now);
    if (victim == kNoBlock) break;
    if (victim == keep) {
      kept_hash = geometry_.HashKey(records_.header(keep).key());
      policy_.OnDelete(keep, *kept_hash);
    } else {
      Evict(victim, now);
      block = arena_.Allocate(granules);
    }
  }
  if (kept_hash) {
    policy_.OnInsert(keep, *kept_hash, now);
    MarkRead(keep);  // The write in progress reads this record's value.
  }
  return block;
}

// Grows a free gap, [start, end), by moving or evicting the records after it. A pass over the whole
// arena gathers all its free memory, so only pins can make this fail.
Block Store::Compact(uint32_t granules, Block keep, ServerTime now) {
  if (arena_.free_granules() < granules) return kNoBlock;
  // With little free memory, sliding records down would copy far more than it frees, so then
  // records without a lease are evicted instead.
  const bool may_evict = arena_.free_granules() < arena_.granules() / 8 && !expiries_.HasDue(now);
  Block start = arena_.ALargestFreeBlock();
  Block end = start;
  bool wrapped = false;
  const auto restart_at = [&](Block block) {
    if (end != start) arena_.Free(start, end - start);
    start = end = block;
  };

  while (end - start < granules) {
    if (end == arena_.granules()) {
      restart_at(0);
      if (std::exchange(wrapped, true)) return kNoBlock;
      continue;
    }
    if (arena_.IsFree(end)) {
      end += arena_.TakeWhole(end);
      continue;
    }
    const Block record = end;
    const uint32_t size = records_.granules(record);
    if (IsPinned(record)) {
      restart_at(record + size);
      continue;
    }
    Block hole = arena_.Allocate(size);
    if (hole != kNoBlock && hole > record && hole - start < granules) {
      // The gap would reach the record again there.
      arena_.Free(std::exchange(hole, kNoBlock), size);
    }
    if (hole != kNoBlock) {
      Move(record, hole, now);
      if (record == keep) keep = hole;
    } else if (may_evict && record != keep && !records_.header(record).lease.leased()) {
      UnpublishVictim(record, now);
    } else {
      if (start != record) Move(record, start, now);
      if (record == keep) keep = start;
      start += size;
    }
    end += size;
  }
  if (end - start > granules) arena_.Free(start + granules, end - start - granules);
  return start;
}

// Makes room in the index for a new key with this hash. Returns whether it succeeded.
bool Store::FindSlotFor(uint64_t hash, ServerTime now) {
  // Clear the home bucket's expired entries first, or they could push the key into the next bucket.
  if (expiries_.HasDue(now)) ExpireIn(geometry_.HomeBucket(hash), now);
  while (record_count_ == layout_.max_records && ExpireSome(now)) continue;
  // Leases never take every slot (see Records::charge), so there is a victim.
  if (record_count_ == layout_.max_records) Evict(policy_.NextVictim(now), now);
  if (index_.FindWithinReach(hash, std::mem_fn(&proto::Entry::empty)) != nullptr) return true;
  // Every slot within reach is taken, so evict any record whose promise has run out.
  const proto::Entry* victim = index_.FindWithinReach(hash, [&](proto::Entry entry) {
    return records_.header(records_.BlockAt(entry.offset())).lease.expires() <= now;
  });
  if (victim != nullptr) {
    CountEviction(records_.BlockAt(victim->offset()));
    Remove(records_.BlockAt(victim->offset()));
  }
  return victim != nullptr;
}

void Store::Evict(Block record, ServerTime now) {
  UnpublishVictim(record, now);
  Release(record);
}

void Store::UnpublishVictim(Block record, ServerTime now) {
  const uint64_t hash = geometry_.HashKey(records_.header(record).key());
  CountEviction(record);
  policy_.OnEvict(record, hash, now);
  if (observer_ != nullptr) observer_->OnEvict(records_.header(record));
  Unpublish(record, hash);
}

void Store::CountEviction(Block record) {
  ++evictions_;
  unread_evictions_ += records_.header(record).lease.unread() ? 1 : 0;
}

void Store::Release(Block block) {
  if (IsPinned(block)) {
    pins_[block].current = false;
  } else {
    arena_.Free(block, records_.granules(block));
  }
}

Store::Allocation Store::Reserve(const Key& key, size_t value_size, bool keep_old, ServerTime now) {
  const uint32_t granules = GranulesFor(key.bytes.size(), value_size);
  if (!MayPin(granules, value_size)) return {Room::kWait};
  const Allocation allocation = Allocate(granules, keep_old ? Find(key) : kNoBlock, now);
  if (allocation.room == Room::kFound) {
    WriteHead(allocation.block, key, value_size);
    AddPin(allocation.block, /*current=*/false);
  }
  return allocation;
}

bool Store::Pin(Block record) {
  if (!IsPinned(record) && !MayPin(records_.granules(record), records_.header(record).value_size))
    return false;
  AddPin(record, /*current=*/true);
  return true;
}

// Small transfers may pin half of the spare memory. Large ones may pin what is neither leased nor
// spare, up to half of the arena. If no large transfer is running, the next may be of any size.
bool Store::MayPin(uint32_t granules, size_t value_size) const {
  if (IsSmallTransfer(value_size))
    return small_pinned_bytes_ + Bytes(granules) <= layout_.spare_bytes() / 2;
  const uint64_t pinned = large_pinned_bytes_ + Bytes(granules);
  return large_pinned_bytes_ == 0 ||
         (pinned <= layout_.arena_bytes / 2 &&
          pinned + policy_.leased_bytes() + layout_.spare_bytes() <= layout_.arena_bytes);
}

uint64_t& Store::PinnedBytesLike(Block block) {
  return IsSmallTransfer(records_.header(block).value_size) ? small_pinned_bytes_
                                                            : large_pinned_bytes_;
}

void Store::AddPin(Block block, bool current) {
  PinState& pin = pins_[block];
  pin.current = current;
  if (pin.count++ == 0) PinnedBytesLike(block) += Bytes(records_.granules(block));
  policy_.SetAside(large_pinned_bytes_);
}

void Store::Unpin(Block block) {
  const auto pin = pins_.find(block);
  if (--pin->second.count > 0) return;
  const uint32_t granules = records_.granules(block);
  PinnedBytesLike(block) -= Bytes(granules);
  if (!pin->second.current) arena_.Free(block, granules);
  pins_.erase(pin);
  policy_.SetAside(large_pinned_bytes_);
  blocked_by_pins_ = UINT32_MAX;
}

}  // namespace leasekv::server
