// How a Store finds memory: eviction, compaction, and the pins that stand in their way.

#include "server/store/store.h"

namespace leasekv::server {

Store::Allocation Store::Allocate(uint32_t granules, ServerTime now) {
  policy_.Advance(now);
  Block block = arena_.Allocate(granules);
  if (block != kNoBlock) return {Room::kFound, block};

  if (Bytes(granules) > layout_.arena_bytes) return {Room::kNever};
  const uint64_t for_others = layout_.arena_bytes - Bytes(granules);
  if (policy_.leased_bytes() + pinned_bytes_ > for_others) {
    if (!pins_.empty()) return {Room::kWait};
    if (!policy_.ReduceTo(for_others, now)) return {Room::kNever};
  }

  // Freeing more than is asked for leaves holes for compaction to move records into.
  while (Bytes(arena_.free_granules()) < Bytes(granules) + layout_.spare_bytes() && EvictOne()) {
    block = arena_.Allocate(granules);
    if (block != kNoBlock) return {Room::kFound, block};
  }
  if (granules < blocked_by_pins_) block = Compact(granules, now);
  if (block != kNoBlock) return {Room::kFound, block};
  blocked_by_pins_ = std::min(blocked_by_pins_, granules);
  return {Room::kWait};
}

// Grows a gap, [start, end), by clearing what lies after it. A pass over the whole arena gathers
// all its free memory, so only pins can make this fail.
Block Store::Compact(uint32_t granules, ServerTime now) {
  if (arena_.free_granules() < granules) return kNoBlock;
  // With little free memory, sliding alone would move many times what it gains.
  const bool may_evict = arena_.free_granules() < arena_.granules() / 8;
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
      arena_.Free(std::exchange(hole, kNoBlock), size);  // The gap would meet the record again.
    }
    if (hole != kNoBlock) {
      Move(record, hole, now);
    } else if (may_evict && records_.header(record).lease.stage() == 0) {
      NoteEviction(record);
      Withdraw(record);
    } else {
      if (start != record) Move(record, start, now);
      start += size;
    }
    end += size;
  }
  if (end - start > granules) arena_.Free(start + granules, end - start - granules);
  return start;
}

bool Store::EvictOne() {
  const Block victim = policy_.NextVictim();
  if (victim == kNoBlock) return false;
  NoteEviction(victim);
  Remove(victim);
  return true;
}

void Store::NoteEviction(Block record) {
  ++evictions_;
  if (observer_ != nullptr) observer_->OnEvict(records_.header(record));
}

void Store::Release(Block block) {
  if (IsPinned(block)) {
    pins_[block].current = false;
  } else {
    arena_.Free(block, records_.granules(block));
  }
}

Store::Allocation Store::Reserve(Key key, size_t value_size, ServerTime now) {
  const uint32_t granules = GranulesFor(key.bytes.size(), value_size);
  if (!MayPin(granules)) return {Room::kWait};
  const Allocation allocation = Allocate(granules, now);
  if (allocation.room == Room::kFound) {
    WriteHead(allocation.block, key, value_size);
    AddPin(allocation.block, /*current=*/false);
  }
  return allocation;
}

bool Store::Pin(Block record) {
  if (!IsPinned(record) && !MayPin(records_.granules(record))) return false;
  AddPin(record, /*current=*/true);
  return true;
}

// The transfer budget: memory that is neither leased nor spare, and at most half of it all.
// A transfer that is alone may be of any size.
bool Store::MayPin(uint32_t granules) const {
  const uint64_t pinned = pinned_bytes_ + Bytes(granules);
  return pins_.empty() ||
         (pinned <= layout_.arena_bytes / 2 &&
          pinned + policy_.leased_bytes() + layout_.spare_bytes() <= layout_.arena_bytes);
}

void Store::AddPin(Block block, bool current) {
  PinState& pin = pins_[block];
  pin.current = current;
  if (pin.count++ == 0) policy_.SetAside(pinned_bytes_ += Bytes(records_.granules(block)));
}

void Store::Unpin(Block block) {
  const auto pin = pins_.find(block);
  if (--pin->second.count > 0) return;
  const uint32_t granules = records_.granules(block);
  if (!pin->second.current) arena_.Free(block, granules);
  pins_.erase(pin);
  policy_.SetAside(pinned_bytes_ -= Bytes(granules));
  blocked_by_pins_ = UINT32_MAX;
}

}  // namespace leasekv::server
