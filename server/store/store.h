#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <unordered_map>

#include "common/prefetch.h"
#include "proto/database.h"
#include "server/store/arena.h"
#include "server/store/chains.h"
#include "server/store/expiry_index.h"
#include "server/store/index.h"
#include "server/store/records.h"
#include "server/store/residency_policy.h"

namespace leasekv::server {

struct Key {
  std::string_view bytes;
  uint64_t hash = 0;
};

struct Attributes {
  uint64_t version = 0;
  uint32_t flags = 0;
  ServerTime expiry = proto::kNever;
  uint8_t marks = 0;

  static Attributes Of(const proto::RecordHeader& header) {
    return {header.version, header.flags(), header.expiry(), static_cast<uint8_t>(header.marks)};
  }
  bool has_flags_or_ttl() const { return flags != 0 || expiry != proto::kNever; }
  proto::RecordShape ShapeFor(size_t key_size, size_t value_size) const {
    return proto::RecordShape::Smallest(key_size, value_size, has_flags_or_ttl());
  }
  // Requires a header that has room for them.
  void ApplyTo(proto::RecordHeader& header) const {
    header.version = version;
    header.set_flags_and_expiry(flags, expiry);
    header.marks = marks;
  }
  bool operator==(const Attributes&) const = default;
};

// One partition's records. Calls must not overlap, but clients read the memory concurrently.
//
// These invariants keep their reads correct:
//   1. At most one record of a key is sealed at any moment, and the index then points at it.
//   2. So a write or a move unseals the old record, points the index at the new, and seals it last.
//      A removal unseals the record before it erases the entry.
//   3. A key's entry stays in the index through every write and move.
// Unsealed memory is reused at once: a reader that still has its address finds no valid seal.
class Store {
 public:
  enum class Room {
    kFound,
    kSoon,   // Victims are on their way to the disk, or another partition is busy.
    kWait,   // Transfers' pinned blocks are in the way, perhaps the caller's own.
    kNever,  // Leases, or the record to keep, are in the way.
  };
  struct Allocation {
    bool must_wait() const { return room == Room::kSoon || room == Room::kWait; }

    Room room;
    Block block = kNoBlock;
  };

  Store(char* region, const Layout& layout, const proto::Geometry& geometry, uint32_t partition,
        ResidencyPolicy& policy, Chains& chains, StoreObserver* observer = nullptr,
        Contents contents = Contents::kZeros);

  // Requires that nothing is pinned.
  void Persist(Archive& archive);
  // Adds a copy of a record that a former store, with the same seeds, had at that offset. It evicts
  // nothing, and gives kNoBlock if there is no room. The caller must tell the policy.
  Block Restore(const proto::RecordHeader& former, uint64_t former_offset, uint64_t key_hash);

  const Records& records() const { return records_; }
  proto::Entry EntryFor(Block record, uint64_t hash) const;

  // Hashes the value in a block, and writes its table. For a pinned block it needs no lock.
  uint64_t WriteChecksums(std::span<char> value) const {
    return proto::HashValue({value.data(), value.size()}, geometry_.seal_seed,
                            value.data() + value.size());
  }
  uint64_t ValueHashOf(Block record) const;  // Its lowest bit is always set.

  // The current record, or kNoBlock. Any change to the store may move it, unless it is pinned.
  Block Find(const Key& key, Intent intent = Intent::kRead) const;
  // Finds a record by its key's full 64-bit hash. If keys collide, returns any of them.
  Block FindHash(uint64_t hash) const;
  bool MayHold(uint64_t hash) const {
    return index_.Find(hash, [](proto::Entry) { return true; }) != nullptr;
  }
  Block FindVersion(uint64_t hash, uint64_t version) const;

  // These prefetch a key's bucket, and then its record. PrefetchBucket needs no lock.
  void PrefetchBucket(uint64_t hash) const { index_.Prefetch(hash); }
  void PrefetchRecord(uint64_t hash, Intent intent) const;

  // Inserts or replaces. A replacement keeps the lease, and the address too if the value fits.
  // Unless `keep_old` is set, making room may evict the old record, so that readers briefly miss
  // the key.
  Room Put(const Key& key, std::string_view value, const Attributes& attributes, bool keep_old,
           ServerTime now);

  // The usual case of Put, for a caller that has found the key's record, or kNoBlock.
  bool CanOverwrite(Block record, size_t value_size, const Attributes& attributes) const {
    return record != kNoBlock && !IsPinned(record) &&
           GranulesFor(attributes.ShapeFor(records_.header(record).key_size, value_size)) <=
               records_.granules(record);
  }
  void Overwrite(Block record, const Key& key, std::string_view value, const Attributes& attributes,
                 ServerTime now);

  // Replaces the key's record with one that has `before` and `after` around its value.
  Room Extend(const Key& key, std::string_view before, std::string_view after,
              const Attributes& attributes, ServerTime now);

  // Put in steps, for a value that comes in parts: Reserve a pinned block, fill its value_data,
  // Publish it or not, and Unpin it.
  Allocation Reserve(const Key& key, size_t value_size, bool keep_old, ServerTime now);
  // Reserve, beyond the budget for pins.
  Allocation ReserveOutOfTurn(const Key& key, size_t value_size, bool keep_old, ServerTime now);
  Room Publish(Block reserved, const Key& key, uint64_t value_hash, const Attributes& attributes,
               ServerTime now);

  // The steps of a change to several keys at once. The first two evict and move records, and so
  // must not be called while one is unsealed.
  // Each of the keys has a slot in the index from then on, until ReleaseSlots.
  Room HoldSlotsFor(std::span<const Key> keys, ServerTime now);
  Allocation ReserveCopy(const Key& key, const proto::RecordHeader& record, ServerTime now);
  void ReleaseSlots() { index_.ReleaseSlots(); }
  // Publish, except that it leaves the record unsealed.
  Room Link(Block reserved, const Key& key, const Attributes& attributes, ServerTime now);
  void Unseal(Block record);
  void Seal(Block record, uint64_t value_hash);

  // Room for a large value can take a million evictions and moves. This does a few of them, so that
  // other commands can run in between. Call it until it returns true, and then Reserve at once.
  bool PrepareRoom(const Key& key, size_t value_size, bool keep_old, ServerTime now);
  // Frees the memory that those calls have gathered, if their caller seems to have gone.
  void DropIdlePreparation(ServerTime now);

  // Keeps the value. A record with a short header is written again when it gets flags or a TTL.
  Room Amend(Block record, const Key& key, const Attributes& attributes, ServerTime now);
  void Remove(Block record);
  void Expire(Block record);  // Like Remove, but counts an expiration.

  // Removes the expired records of one bucket, leased or not. False if no bucket is due.
  bool ExpireSome(ServerTime now);
  bool WipeSome() { return arena_.WipeSome(); }

  // Empties the buckets from `first` towards `end` for about 1 ms. Returns where it stopped.
  uint64_t ClearSomeBuckets(uint64_t first, uint64_t end, proto::Databases databases);
  // Sets Bucket::kAskServer, so that a reader that finds no entry here asks the server.
  void MarkIncomplete(uint64_t bucket) { index_.MarkIncomplete(bucket); }
  Index::Entries EntriesOf(uint64_t bucket) const { return index_.EntriesOf(bucket); }

  // Reports a read to the policy.
  void Renew(Block record, uint64_t key_hash, ServerTime now);

  // These report a read, or any other use, to the policy if the record's quiet time is over.
  void NoteRead(Block record, uint64_t key_hash, ServerTime now);
  void NoteUse(Block record, uint64_t key_hash, ServerTime now);

  // Clears the record's unread state without renewing its lease.
  void MarkRead(Block record) { records_.header(record).lease.MarkRead(); }

  // A pinned block's value stays in place and unchanged, even after the record is removed.
  // Returns false if too much is pinned already.
  bool Pin(Block record);
  void Unpin(Block block);

  // From now on the key's record follows that other key's, which is not evicted before it.
  void Follow(uint64_t hash, uint64_t parent_hash) { chains_.Link(hash, parent_hash); }
  uint64_t ParentOf(uint64_t hash) const { return chains_.empty() ? 0 : chains_.ParentOf(hash); }
  Chains::Evicted EvictTail(uint64_t hash, bool even_if_leased, ServerTime now);

  // If set, it sees each victim while that is still current. It may pin one that is too large to
  // copy. Writes then wait for that memory, in place of evicting more.
  std::function<void(Block victim, uint64_t hash)> on_evict;
  bool IsTooLargeToCopy(Block victim) const;
  void PinVictim(Block victim);
  void UnpinVictim(Block victim);
  void StopAwaitingVictims();

  // Small transfers have a budget of their own, so that large ones cannot hold them up.
  bool IsSmallTransfer(size_t value_size) const { return value_size <= layout_.spare_bytes() / 8; }

  uint64_t record_count() const { return record_count_; }
  const std::array<uint64_t, proto::kDatabases>& records_by_database() const {
    return records_by_database_;
  }
  uint64_t used_bytes() const { return Bytes(arena_.granules() - arena_.free_granules()); }
  uint64_t pinned_bytes() const { return small_pinned_bytes_ + large_pinned_bytes_ + stuck_bytes_; }
  uint64_t evictions() const { return evictions_; }
  uint64_t unread_evictions() const { return unread_evictions_; }
  uint64_t expirations() const { return expirations_; }
  uint64_t moves() const { return moves_; }

 private:
  struct PinState {
    uint32_t count = 0;
    bool current = false;     // Whether the index points at it. If not, the last Unpin frees it.
    bool is_awaited = false;  // A victim, which the disk is about to take,
    bool is_stuck = false;    // or which it has stopped before.
  };

  // A run of memory, [start, end), that compaction is growing. To the arena it is in use.
  struct Gap {
    uint32_t size() const { return end - start; }

    uint32_t wanted;
    Block start = 0;
    Block end = 0;
    bool wrapped = false;  // It has reached the end of the arena, and begun again.
  };

  // What PrepareRoom keeps between its calls. The gap is empty until there is room to compact.
  struct Preparation {
    Gap gap;
    uint32_t gathered = 0;  // The free granules and the gap's, when the last call ended.
    ServerTime last_call;
  };

  static uint64_t Bytes(uint32_t granules) { return granules * uint64_t{kGranuleBytes}; }
  uint64_t ValueHashOf(const proto::RecordHeader& header, uint64_t offset) const;
  uint64_t HashOf(Block record) const { return geometry_.HashKey(records_.header(record).key()); }
  bool IsPinned(Block block) const { return !pins_.empty() && pins_.contains(block); }

  // store.cc: changes that readers see.
  bool GrowIndexFor(uint64_t hash);  // From free memory, unless it has a slot for a new key.
  void WriteHead(Block block, const Key& key, const proto::RecordShape& shape);
  void WipePadding(Block block);
  void Move(Block from, Block to, ServerTime now);
  void Unpublish(Block record, uint64_t hash);
  void NoteExpiry(Block record, uint64_t hash);
  void ExpireIn(uint64_t bucket, ServerTime now);
  void Count(Block record, int64_t change);
  proto::Entry* SlotOf(Block record, uint64_t hash) const;
  void PrefetchRecordAt(proto::Entry entry, Intent intent) const;
  void Step() const;

  // room.cc: finding memory.
  // The record `keep`, if any, may be moved but is not evicted.
  Allocation Allocate(uint32_t granules, Block keep, ServerTime now);
  Room CheckLeases(uint32_t granules, Block keep, ServerTime now);
  bool MustFreeMore(const Gap& gap) const;
  template <typename MayGoOn>
  void ExpireFor(const Gap& gap, ServerTime now, MayGoOn may_go_on);
  template <typename MayGoOn>
  bool EvictFor(const Gap& gap, Block keep, ServerTime now, MayGoOn may_go_on);
  Block Compact(uint32_t granules, Block keep, ServerTime now);
  void RestartGap(Gap& gap, Block at);
  std::optional<uint32_t> GrowGap(Gap& gap, Block& keep, ServerTime now);
  bool GatherSome(const Key* kept_key, ServerTime now);
  void EndSomeLeasesFor(uint32_t granules, ServerTime now);
  void DropPreparation();
  Room MakeSlotFor(uint64_t hash, ServerTime now);
  Room AddSlotFor(uint64_t hash, ServerTime now);
  bool MayGoOutOfTurn(Block record) const;
  void EvictAhead(uint32_t granules, Block keep, ServerTime now);
  Room WaitForPins() const { return awaited_granules_ > 0 ? Room::kSoon : Room::kWait; }
  void Release(Block block);
  bool MayPin(uint32_t granules, size_t value_size) const;
  uint64_t& PinnedBytesLike(Block block);
  void AddPin(Block block, bool current);

  // victims.cc
  Allocation NextVictim(Block keep, ServerTime now);  // Its block is kNoBlock if there is none.
  Chains::Evicted GetNearerTo(uint64_t head_hash, Block keep, ServerTime now);
  bool IsHead(Block record) const;
  void Evict(Block record, ServerTime now);
  void UnpublishVictim(Block record, ServerTime now);
  void CountEviction(Block record);

  const Layout layout_;
  const uint32_t partition_;
  const proto::Geometry geometry_;
  Records records_;
  Arena arena_;
  const uint64_t first_bucket_;
  Index index_;
  ExpiryIndex expiries_;
  ResidencyPolicy& policy_;
  Chains& chains_;
  StoreObserver* const observer_;

  std::unordered_map<Block, PinState> pins_;
  uint64_t small_pinned_bytes_ = 0;
  uint64_t large_pinned_bytes_ = 0;
  uint64_t stuck_bytes_ = 0;
  uint32_t awaited_granules_ = 0;          // Of the victims that are pinned.
  uint32_t blocked_by_pins_ = UINT32_MAX;  // Compaction to this size fails until the next Unpin.

  std::optional<Preparation> preparation_;

  uint64_t record_count_ = 0;
  std::array<uint64_t, proto::kDatabases> records_by_database_{};
  uint64_t evictions_ = 0;
  uint64_t unread_evictions_ = 0;
  uint64_t expirations_ = 0;
  uint64_t moves_ = 0;
};

}  // namespace leasekv::server
