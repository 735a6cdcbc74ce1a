// How a Store finds memory: how much it evicts, compaction, and the pins that stand in their way.

#include <map>

#include "server/store/store.h"

namespace leasekv::server {
namespace {

// One call of PrepareRoom evicts or moves about this many records. Each KiB that it copies counts
// as one more.
constexpr int kRecordsPerStep = 64;
constexpr Duration kLongestPauseInPreparation = 100ms;

constexpr auto kToTheEnd = [](int /*records*/) { return true; };

}  // namespace

Store::Allocation Store::Allocate(uint32_t granules, Block keep, ServerTime now) {
  policy_.Advance(now);
  Block block = arena_.Allocate(granules);
  if (block != kNoBlock) return {Room::kFound, block};

  ExpireFor({granules}, now, kToTheEnd);
  if (!arena_.CanAllocate(granules)) {
    if (const Room room = CheckLeases(granules, keep, now); room != Room::kFound) return {room};
    if (!EvictFor({granules}, keep, now, kToTheEnd)) return {Room::kSoon};
  }
  // Compaction must see every block, so it gets back the gap that PrepareRoom has grown. The rest
  // of that will be the largest free block, from which PrepareRoom goes on.
  if (preparation_ && !arena_.CanAllocate(granules)) RestartGap(preparation_->gap, 0);
  block = arena_.Allocate(granules);
  if (block == kNoBlock && granules < blocked_by_pins_) block = Compact(granules, keep, now);
  if (block != kNoBlock) return {Room::kFound, block};
  if (pinned_bytes() == stuck_bytes_) return {Room::kNever};
  if (keep == kNoBlock) blocked_by_pins_ = std::min(blocked_by_pins_, granules);
  return {WaitForPins()};
}

// Whether leases and pins leave room for so much. It ends leases that are no longer promised.
Store::Room Store::CheckLeases(uint32_t granules, Block keep, ServerTime now) {
  const bool kept_without_lease = keep != kNoBlock && !records_.header(keep).lease.leased();
  const uint64_t needed =
      Bytes(granules) + (kept_without_lease ? Bytes(records_.granules(keep)) : 0);
  if (needed + stuck_bytes_ > layout_.arena_bytes) return Room::kNever;
  const uint64_t for_others = layout_.arena_bytes - needed - stuck_bytes_;
  if (policy_.leased_bytes() + small_pinned_bytes_ + large_pinned_bytes_ <= for_others)
    return Room::kFound;
  if (large_pinned_bytes_ > 0 || small_pinned_bytes_ > for_others) return WaitForPins();
  return policy_.ReduceTo(for_others - small_pinned_bytes_, now) ? Room::kFound : Room::kNever;
}

// Freeing more than is asked for leaves holes for compaction to move records into.
bool Store::MustFreeMore(const Gap& gap) const {
  return !arena_.CanAllocate(gap.wanted) &&
         Bytes(arena_.free_granules() + gap.size() + awaited_granules_) <
             Bytes(gap.wanted) + layout_.spare_bytes();
}

// These two ask `may_go_on` before each piece of work, with the number of records in it.
template <typename MayGoOn>
void Store::ExpireFor(const Gap& gap, ServerTime now, MayGoOn may_go_on) {
  constexpr int kRecordsPerBucket = proto::Bucket().entries.size();
  while (expiries_.HasDue(now) && MustFreeMore(gap) && may_go_on(kRecordsPerBucket))
    ExpireSome(now);
}

// Returns false if the caller must wait: for victims that are pinned, or for another partition.
template <typename MayGoOn>
bool Store::EvictFor(const Gap& gap, Block keep, ServerTime now, MayGoOn may_go_on) {
  std::optional<uint64_t> kept_hash;  // Set if `keep` had to leave the policy's queue.
  bool must_wait = false;
  while (MustFreeMore(gap) && may_go_on(1)) {
    const auto [room, victim] = NextVictim(keep, now);
    must_wait = room == Room::kSoon;
    if (victim == kNoBlock) break;
    if (victim == keep) {
      kept_hash = HashOf(keep);
      policy_.OnDelete(keep, *kept_hash);
    } else {
      Evict(victim, now);
    }
  }
  if (kept_hash) {
    policy_.OnInsert(keep, *kept_hash, now);
    MarkRead(keep);  // The write in progress reads this record's value.
  }
  return arena_.CanAllocate(gap.wanted) || (!must_wait && awaited_granules_ == 0);
}

// A pass over the whole arena gathers all its free memory, so only pins can make this fail.
Block Store::Compact(uint32_t granules, Block keep, ServerTime now) {
  if (arena_.free_granules() < granules) return kNoBlock;
  Gap gap{granules};
  RestartGap(gap, arena_.WhereToCompact());
  while (gap.size() < granules) {
    if (!GrowGap(gap, keep, now)) return kNoBlock;
  }
  if (gap.size() > granules) arena_.Free(gap.start + granules, gap.size() - granules);
  return gap.start;
}

void Store::RestartGap(Gap& gap, Block at) {
  if (gap.size() > 0) arena_.Free(gap.start, gap.size());
  gap.start = gap.end = at;
}

// Deals with the block after the gap: takes it if it is free, and else moves or evicts its record.
// Returns the granules that it has copied, or nothing once a whole pass has failed.
std::optional<uint32_t> Store::GrowGap(Gap& gap, Block& keep, ServerTime now) {
  if (gap.end == arena_.granules()) {
    RestartGap(gap, 0);
    return std::exchange(gap.wrapped, true) ? std::nullopt : std::optional(0U);
  }
  if (arena_.IsFree(gap.end)) {
    gap.end += arena_.TakeWhole(gap.end);
    return 0;
  }
  const Block record = gap.end;
  const bool is_overflow = index_.IsOverflow(record);
  const uint32_t size = is_overflow ? index_.GranulesOf(record) : records_.granules(record);
  if (IsPinned(record)) {
    RestartGap(gap, record + size);
    return 0;
  }
  Block place = arena_.Allocate(size);
  if (place != kNoBlock && place > record && place - gap.start < gap.wanted) {
    // The gap would reach the record again there.
    arena_.Free(std::exchange(place, kNoBlock), size);
  }
  gap.end += size;
  if (place == kNoBlock) {
    // With little free memory, sliding records down would copy far more than it frees, so then
    // records without a lease are evicted instead.
    const bool may_evict = arena_.free_granules() + gap.size() - size < arena_.granules() / 8 &&
                           !expiries_.HasDue(now);
    if (may_evict && !is_overflow && record != keep && MayGoOutOfTurn(record)) {
      UnpublishVictim(record, now);
      return 0;
    }
    place = std::exchange(gap.start, gap.start + size);
  }
  if (place != record) is_overflow ? index_.Move(record, place) : Move(record, place, now);
  if (record == keep) keep = place;
  return size;
}

bool Store::MayGoOutOfTurn(Block record) const {
  return !records_.header(record).lease.leased() && !IsHead(record) &&
         !(on_evict && IsTooLargeToCopy(record));
}

bool Store::PrepareRoom(const Key& key, size_t value_size, bool keep_old, ServerTime now) {
  const uint32_t granules = GranulesFor({key.bytes.size(), value_size});
  if (preparation_ && preparation_->gap.wanted > granules) return true;  // The larger one goes on.
  if (!preparation_ && arena_.CanAllocate(granules)) return true;
  if (!preparation_) preparation_.emplace();
  preparation_->gap.wanted = granules;
  policy_.Advance(now);
  if (!MayPin(granules, value_size) || GatherSome(keep_old ? &key : nullptr, now)) {
    DropPreparation();
    return true;
  }
  EndSomeLeasesFor(granules, now);
  preparation_->gathered = arena_.free_granules() + preparation_->gap.size();
  preparation_->last_call = now;
  return false;
}

// Takes Allocate's steps, as far as one call's effort goes. Returns whether the room is there, or
// cannot be had. In that case Reserve will find out why.
bool Store::GatherSome(const Key* kept_key, ServerTime now) {
  Gap& gap = preparation_->gap;
  const auto gathered = [&] { return arena_.free_granules() + gap.size(); };
  const auto has_room = [&] { return gap.size() >= gap.wanted || arena_.CanAllocate(gap.wanted); };
  // What other writes have taken since the last call is made up for first, or they could starve it.
  int64_t effort = kRecordsPerStep;
  const auto may_go_on = [&](int64_t records) {
    return gathered() < preparation_->gathered || (effort -= records) >= 0;
  };

  ExpireFor(gap, now, may_go_on);
  if (effort < 0 || has_room()) return has_room();
  Block keep = kept_key != nullptr ? Find(*kept_key) : kNoBlock;
  if (CheckLeases(gap.wanted, keep, now) != Room::kFound) return true;
  const bool must_wait = !EvictFor(gap, keep, now, may_go_on);
  if (effort < 0 || has_room()) return has_room();
  if (must_wait || gathered() < gap.wanted || gap.wanted >= blocked_by_pins_) return true;
  if (gap.size() == 0) RestartGap(gap, arena_.WhereToCompact());
  // Only a gap that is not empty keeps its place while other calls run.
  while (!has_room() && (effort >= 0 || gap.size() == 0)) {
    const std::optional<uint32_t> copied = GrowGap(gap, keep, now);
    if (!copied) return true;
    effort -= 1 + static_cast<int64_t>(Bytes(*copied) / kKiB);
  }
  return has_room();
}

// A large record's lease ends as many bytes of other leases, all at once. So if those are many,
// most of them are ended beforehand. The rest are left to the policy, which learns its term from
// them.
void Store::EndSomeLeasesFor(uint32_t granules, ServerTime now) {
  constexpr uint64_t kRecordsLeft = 1024;
  const uint64_t mean_bytes = used_bytes() / std::max<uint64_t>(record_count_, 1);
  const auto less = [](uint64_t bytes, uint64_t part) { return bytes - std::min(bytes, part); };
  const uint64_t to_end = less(Bytes(granules), kRecordsLeft * mean_bytes);
  if (to_end == 0) return;
  policy_.ReduceTo(std::max(less(policy_.target_bytes(), to_end),
                            less(policy_.leased_bytes(), mean_bytes * 2 * kRecordsPerStep)),
                   now);
}

void Store::DropIdlePreparation(ServerTime now) {
  if (preparation_ && now - preparation_->last_call > kLongestPauseInPreparation) DropPreparation();
}

void Store::DropPreparation() {
  RestartGap(preparation_->gap, 0);
  preparation_.reset();
}

// Makes room in the index for a new key with this hash.
Store::Room Store::MakeSlotFor(uint64_t hash, ServerTime now) {
  // Expired entries go first, or they could push the key into the overflow block.
  if (expiries_.HasDue(now)) ExpireIn(geometry_.HomeBucket(hash), now);
  return index_.HasFreeSlot(hash) ? Room::kFound : AddSlotFor(hash, now);
}

// Gives the hash's bucket more free slots than it has.
Store::Room Store::AddSlotFor(uint64_t hash, ServerTime now) {
  const auto has_more = [&, before = index_.FreeSlots(hash)] {
    return index_.FreeSlots(hash) > before;
  };
  Allocation larger{Room::kNever};
  if (const uint32_t granules = index_.GranulesToGrow(hash); granules != 0) {
    larger = Allocate(granules, kNoBlock, now);
    // That may have evicted a record of this very bucket.
    if (larger.room == Room::kFound)
      has_more() ? arena_.Free(larger.block, granules) : index_.Grow(hash, larger.block);
  }
  if (has_more()) return Room::kFound;
  // The bucket cannot grow, so evict any of its records whose promise has run out.
  for (const proto::Entry entry : index_.EntriesOf(geometry_.HomeBucket(hash))) {
    const Block record = records_.BlockAt(entry.offset());
    if (records_.header(record).lease.expires() > now || IsHead(record)) continue;
    CountEviction(record);
    Remove(record);
    return Room::kFound;
  }
  return larger.room;
}

// A key that is evicted meanwhile leaves its own slot free, since its bucket is held.
Store::Room Store::HoldSlotsFor(std::span<const Key> keys, ServerTime now) {
  std::map<uint64_t, std::vector<Key>> by_bucket;
  for (const Key& key : keys) by_bucket[geometry_.HomeBucket(key.hash)].push_back(key);
  const auto is_absent = [this](const Key& key) { return Find(key) == kNoBlock; };
  for (const auto& [bucket, its_keys] : by_bucket) {
    const uint64_t hash = its_keys.front().hash;
    if (expiries_.HasDue(now)) ExpireIn(bucket, now);
    index_.HoldSlots(hash);
    while (std::cmp_less(index_.FreeSlots(hash), std::ranges::count_if(its_keys, is_absent))) {
      if (const Room room = AddSlotFor(hash, now); room != Room::kFound) return room;
    }
  }
  return Room::kFound;
}

Store::Allocation Store::ReserveCopy(const Key& key, const proto::RecordHeader& record,
                                     ServerTime now) {
  const proto::RecordShape shape =
      Attributes::Of(record).ShapeFor(key.bytes.size(), record.value_size());
  const Allocation allocation = Allocate(GranulesFor(shape), kNoBlock, now);
  if (allocation.room != Room::kFound) return allocation;
  WriteHead(allocation.block, key, shape);
  CopyTo(records_.value_data(allocation.block), record.value());
  AddPin(allocation.block, /*current=*/false);
  return allocation;
}

void Store::Release(Block block) {
  if (IsPinned(block)) {
    pins_[block].current = false;
  } else {
    arena_.Free(block, records_.granules(block));
  }
}

Store::Allocation Store::Reserve(const Key& key, size_t value_size, bool keep_old, ServerTime now) {
  if (!MayPin(GranulesFor({key.bytes.size(), value_size}), value_size)) return {WaitForPins()};
  return ReserveOutOfTurn(key, value_size, keep_old, now);
}

Store::Allocation Store::ReserveOutOfTurn(const Key& key, size_t value_size, bool keep_old,
                                          ServerTime now) {
  const uint32_t granules = GranulesFor({key.bytes.size(), value_size});
  const Allocation allocation = Allocate(granules, keep_old ? Find(key) : kNoBlock, now);
  if (allocation.room == Room::kFound) {
    WriteHead(allocation.block, key, {key.bytes.size(), value_size});
    AddPin(allocation.block, /*current=*/false);
    if (on_evict && IsTooLargeToCopy(allocation.block))
      EvictAhead(granules, keep_old ? Find(key) : kNoBlock, now);
  }
  return allocation;
}

// Keeps the disk busy with the victims for the next few values of this size.
void Store::EvictAhead(uint32_t granules, Block keep, ServerTime now) {
  constexpr uint64_t kValuesAhead = 4;
  const uint32_t wanted = std::min<uint64_t>(kValuesAhead * granules, arena_.granules() / 16);
  int effort = kRecordsPerStep;
  EvictFor({wanted}, keep, now, [&](int records) { return (effort -= records) >= 0; });
}

bool Store::Pin(Block record) {
  if (!IsPinned(record) && !MayPin(records_.granules(record), records_.header(record).value_size()))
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
  return IsSmallTransfer(records_.header(block).value_size()) ? small_pinned_bytes_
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
  (pin->second.is_stuck ? stuck_bytes_ : PinnedBytesLike(block)) -= Bytes(granules);
  if (!pin->second.current) arena_.Free(block, granules);
  pins_.erase(pin);
  policy_.SetAside(large_pinned_bytes_);
  blocked_by_pins_ = UINT32_MAX;
}

}  // namespace leasekv::server
