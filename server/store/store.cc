#include "server/store/store.h"

#include <cstring>

#include "common/bytes.h"

namespace leasekv::server {

Store::Store(char* region, const Layout& layout, const proto::Geometry& geometry,
             uint32_t partition, ResidencyPolicy& policy, Chains& chains, StoreObserver* observer,
             Contents contents)
    : layout_(layout),
      partition_(partition),
      geometry_(geometry),
      records_(region, layout, partition),
      arena_({region + layout.ArenaOffset(partition), layout.arena_bytes}, contents),
      first_bucket_(partition * layout.buckets),
      index_(region, geometry, first_bucket_, records_, arena_, observer),
      expiries_(layout.buckets),
      policy_(policy),
      chains_(chains),
      observer_(observer) {}

void Store::Persist(Archive& archive) {
  if (preparation_) DropPreparation();
  archive(arena_, index_, expiries_, record_count_, records_by_database_);
}

bool Store::GrowIndexFor(uint64_t hash) {
  if (index_.HasFreeSlot(hash)) return true;
  const uint32_t granules = index_.GranulesToGrow(hash);
  const Block larger = granules == 0 ? kNoBlock : arena_.Allocate(granules);
  if (larger != kNoBlock) index_.Grow(hash, larger);
  return larger != kNoBlock;
}

void Store::Count(Block record, int64_t change) {
  record_count_ += change;
  records_by_database_[proto::DatabaseOf(records_.header(record).key())] += change;
}

Block Store::Restore(const proto::RecordHeader& former, uint64_t former_offset, uint64_t key_hash) {
  if (!GrowIndexFor(key_hash)) return kNoBlock;
  const Block record = arena_.Allocate(GranulesFor(former.shape()));
  if (record == kNoBlock) return kNoBlock;
  records_.links(record) = {};
  CopyTo(reinterpret_cast<char*>(&records_.header(record)),
         {reinterpret_cast<const char*>(&former), former.record_size()});
  Count(record, 1);
  index_.Insert(key_hash, EntryFor(record, key_hash));
  NoteExpiry(record, key_hash);
  Seal(record, ValueHashOf(former, former_offset));
  return record;
}

proto::Entry Store::EntryFor(Block record, uint64_t hash) const {
  return {hash, records_.OffsetOf(record), records_.header(record).record_size()};
}

Block Store::Find(const Key& key, Intent intent) const {
  const proto::Entry* slot = index_.Find(key.hash, [&](proto::Entry entry) {
    const proto::RecordHeader& header = records_.header(records_.BlockAt(entry.offset()));
    PrefetchRecordAt(entry, intent);
    return header.key() == key.bytes;
  });
  return slot == nullptr ? kNoBlock : records_.BlockAt(slot->offset());
}

Block Store::FindHash(uint64_t hash) const {
  const proto::Entry* slot = index_.Find(hash, [&](proto::Entry entry) {
    return geometry_.HashKey(records_.header(records_.BlockAt(entry.offset())).key()) == hash;
  });
  return slot == nullptr ? kNoBlock : records_.BlockAt(slot->offset());
}

Block Store::FindVersion(uint64_t hash, uint64_t version) const {
  const proto::Entry* slot = index_.Find(hash, [&](proto::Entry entry) {
    return records_.header(records_.BlockAt(entry.offset())).version == version;
  });
  return slot == nullptr ? kNoBlock : records_.BlockAt(slot->offset());
}

void Store::PrefetchRecord(uint64_t hash, Intent intent) const {
  index_.Find(hash, [&](proto::Entry entry) {
    PrefetchRecordAt(entry, intent);
    return true;
  });
}

void Store::PrefetchRecordAt(proto::Entry entry, Intent intent) const {
  const proto::RecordHeader& header = records_.header(records_.BlockAt(entry.offset()));
  const std::span bytes(reinterpret_cast<const char*>(&header), entry.read_size());
  intent == Intent::kWrite ? Prefetch<Intent::kWrite>(bytes) : Prefetch(bytes);
}

Store::Room Store::Put(const Key& key, std::string_view value, const Attributes& attributes,
                       bool keep_old, ServerTime now) {
  const Block old = Find(key);
  if (CanOverwrite(old, value.size(), attributes)) {
    Overwrite(old, key, value, attributes, now);
    return Room::kFound;
  }
  // The slot comes first, since compaction must not meet a block that is neither pinned nor
  // indexed.
  if (old == kNoBlock) {
    if (const Room slot = MakeSlotFor(key.hash, now); slot != Room::kFound) return slot;
  }
  const proto::RecordShape shape = attributes.ShapeFor(key.bytes.size(), value.size());
  const auto [room, block] = Allocate(GranulesFor(shape), keep_old ? old : kNoBlock, now);
  if (room != Room::kFound) return room;
  WriteHead(block, key, shape);
  CopyTo(records_.value_data(block), value);
  return Publish(block, key, WriteChecksums(records_.value(block)), attributes, now);
}

Store::Room Store::Extend(const Key& key, std::string_view before, std::string_view after,
                          const Attributes& attributes, ServerTime now) {
  const size_t size = before.size() + records_.header(Find(key)).value_size() + after.size();
  const proto::RecordShape shape = attributes.ShapeFor(key.bytes.size(), size);
  const auto [room, block] = Allocate(GranulesFor(shape), Find(key), now);
  if (room != Room::kFound) return room;
  const Block old = Find(key);
  WriteHead(block, key, shape);
  CopyTo(CopyTo(CopyTo(records_.value_data(block), before), records_.header(old).value()), after);
  return Publish(block, key, WriteChecksums(records_.value(block)), attributes, now);
}

void Store::WriteHead(Block block, const Key& key, const proto::RecordShape& shape) {
  records_.links(block) = {};
  records_.header(block) = {};
  records_.header(block).set_shape(shape);
  CopyTo(records_.key_data(block), key.bytes);
  WipePadding(block);
}

// The bytes between a value and the end of its block may have held another value.
void Store::WipePadding(Block block) {
  std::fill(records_.value_data(block) + records_.header(block).value_size(),
            arena_.At(block + records_.granules(block)), 0);
}

Store::Room Store::Publish(Block reserved, const Key& key, uint64_t value_hash,
                           const Attributes& attributes, ServerTime now) {
  const Room room = Link(reserved, key, attributes, now);
  if (room == Room::kFound) Seal(reserved, value_hash);
  return room;
}

Store::Room Store::Link(Block reserved, const Key& key, const Attributes& attributes,
                        ServerTime now) {
  attributes.ApplyTo(records_.header(reserved));
  Step();

  const Block old = Find(key);
  if (IsPinned(reserved)) {
    if (old == kNoBlock && MakeSlotFor(key.hash, now) != Room::kFound) return Room::kNever;
    pins_[reserved].current = true;
  }
  if (old == kNoBlock) {
    Count(reserved, 1);
    policy_.OnInsert(reserved, key.hash, now);
    index_.Insert(key.hash, EntryFor(reserved, key.hash));
  } else {
    records_.links(reserved) = records_.LinksAfterMove(old, reserved);
    records_.header(reserved).lease = records_.header(old).lease;
    policy_.OnReplace(reserved, records_.charge(old), now);
    NoteUse(reserved, key.hash, now);
    Unseal(old);
    index_.Replace(key.hash, SlotOf(old, key.hash), EntryFor(reserved, key.hash));
    Release(old);
  }
  NoteExpiry(reserved, key.hash);
  Step();
  return Room::kFound;
}

// Overwrites in place, which saves two READs for every client that has cached the record's address.
void Store::Overwrite(Block record, const Key& key, std::string_view value,
                      const Attributes& attributes, ServerTime now) {
  proto::RecordHeader& header = records_.header(record);
  const uint32_t old_granules = records_.granules(record);
  const uint64_t old_charge = records_.charge(record);
  const ServerTime old_expiry = header.expiry();
  const proto::RecordShape shape = attributes.ShapeFor(key.bytes.size(), value.size());
  const bool resized = shape != header.shape();
  Unseal(record);
  if (resized) {
    header.set_shape(shape);
    CopyTo(records_.key_data(record), key.bytes);
  }
  attributes.ApplyTo(header);
  if (attributes.expiry < old_expiry) NoteExpiry(record, key.hash);
  CopyTo(records_.value_data(record), value);
  if (resized) {
    WipePadding(record);
    const uint32_t granules = records_.granules(record);
    if (granules < old_granules) arena_.Free(record + granules, old_granules - granules);
    index_.Replace(key.hash, SlotOf(record, key.hash), EntryFor(record, key.hash));
    policy_.OnReplace(record, old_charge, now);
  }
  NoteUse(record, key.hash, now);
  const uint64_t value_hash = WriteChecksums(records_.value(record));
  Step();
  Seal(record, value_hash);
}

Store::Room Store::Amend(Block record, const Key& key, const Attributes& attributes,
                         ServerTime now) {
  proto::RecordHeader& header = records_.header(record);
  if (!header.is_long && attributes.has_flags_or_ttl())
    return Put(key, std::string(header.value()), attributes, /*keep_old=*/true, now);
  const uint64_t value_hash = ValueHashOf(record);
  Unseal(record);
  attributes.ApplyTo(header);
  NoteExpiry(record, key.hash);
  Step();
  Seal(record, value_hash);
  return Room::kFound;
}

void Store::NoteExpiry(Block record, uint64_t hash) {
  expiries_.Add(geometry_.HomeBucket(hash) - first_bucket_, records_.header(record).expiry());
}

// The two blocks may overlap. The caller disposes of what is left of `from`.
void Store::Move(Block from, Block to, ServerTime now) {
  const uint64_t hash = HashOf(from);
  const Links links = records_.LinksAfterMove(from, to);
  const uint64_t value_hash = ValueHashOf(from);
  Unseal(from);
  std::memmove(arena_.At(to), arena_.At(from), Bytes(records_.granules(from)));
  records_.links(to) = links;
  policy_.OnReplace(to, records_.charge(to), now);
  Step();
  index_.Replace(hash, SlotOf(from, hash), EntryFor(to, hash));
  Step();
  Seal(to, value_hash);
  ++moves_;
}

void Store::Remove(Block record) {
  const uint64_t hash = HashOf(record);
  policy_.OnDelete(record, hash);
  Unpublish(record, hash);
  Release(record);
}

// No recall is needed, since no read lease outlasts a TTL.
void Store::Expire(Block record) {
  ++expirations_;
  Remove(record);
}

bool Store::ExpireSome(ServerTime now) {
  if (!expiries_.HasDue(now)) return false;
  ExpireIn(first_bucket_ + expiries_.EarliestBucket(), now);
  return true;
}

void Store::ExpireIn(uint64_t bucket, ServerTime now) {
  if (!expiries_.IsDue(bucket - first_bucket_, now)) return;
  const Index::Entries entries = index_.EntriesOf(bucket);
  for (const proto::Entry entry : entries)
    Prefetch(BytesOf(records_.header(records_.BlockAt(entry.offset()))));
  ServerTime earliest = proto::kNever;
  for (const proto::Entry entry : entries) {
    const Block record = records_.BlockAt(entry.offset());
    const ServerTime expiry = records_.header(record).expiry();
    if (expiry <= now) {
      Expire(record);
    } else {
      earliest = std::min(earliest, expiry);
    }
  }
  expiries_.Reset(bucket - first_bucket_, earliest);
}

// Hides the record from readers. The caller must free or reuse its block.
void Store::Unpublish(Block record, uint64_t hash) {
  Unseal(record);
  index_.Erase(hash, SlotOf(record, hash));
  if (!chains_.empty()) chains_.OnRemove(hash);
  Count(record, -1);
  Step();
}

uint64_t Store::ClearSomeBuckets(uint64_t first, uint64_t end, proto::Databases databases) {
  constexpr uint64_t kBucketsPerStep = 256;
  end = std::min(end, first + kBucketsPerStep);
  for (uint64_t bucket = first; bucket < end; ++bucket) {
    for (const proto::Entry entry : index_.EntriesOf(bucket)) {
      const Block record = records_.BlockAt(entry.offset());
      if (databases.Hold(records_.header(record).key())) Remove(record);
    }
  }
  return end;
}

void Store::Renew(Block record, uint64_t key_hash, ServerTime now) {
  records_.header(record).lease.unread() ? policy_.OnFirstRead(record, key_hash, now)
                                         : policy_.OnRenew(record, key_hash, now);
}

void Store::NoteRead(Block record, uint64_t key_hash, ServerTime now) {
  if (now >= records_.header(record).lease.hear_again()) Renew(record, key_hash, now);
}

void Store::NoteUse(Block record, uint64_t key_hash, ServerTime now) {
  if (now >= records_.header(record).lease.hear_again()) policy_.OnRenew(record, key_hash, now);
}

void Store::Unseal(Block record) {
  PublishWord<uint64_t>(records_.header(record).seal, 0);
  Step();
}

void Store::Seal(Block record, uint64_t value_hash) {
  proto::RecordHeader& header = records_.header(record);
  const uint64_t head_hash =
      proto::HashHead(header, records_.OffsetOf(record), geometry_.seal_seed);
  PublishWord(header.seal, proto::Seal(head_hash, value_hash));
  Step();
}

uint64_t Store::ValueHashOf(Block record) const {
  return ValueHashOf(records_.header(record), records_.OffsetOf(record));
}

uint64_t Store::ValueHashOf(const proto::RecordHeader& header, uint64_t offset) const {
  return proto::Seal(proto::HashHead(header, offset, geometry_.seal_seed), header.seal);
}

proto::Entry* Store::SlotOf(Block record, uint64_t hash) const {
  const uint64_t offset = records_.OffsetOf(record);
  return index_.Find(hash, [offset](proto::Entry entry) { return entry.offset() == offset; });
}

void Store::Step() const {
  if (observer_ != nullptr) observer_->OnStep();
}

}  // namespace leasekv::server
