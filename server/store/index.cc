#include "server/store/index.h"

#include <algorithm>
#include <cstring>
#include <functional>

namespace leasekv::server {
namespace {

using proto::Bucket;
using proto::Entry;
using proto::OverflowBlock;

// Overflow blocks grow and shrink in steps of this size.
constexpr uint32_t kStepGranules = 4;
constexpr size_t kStepSlots = kStepGranules * kGranuleBytes / sizeof(Entry);

uint32_t OverflowGranulesOf(const Bucket& bucket) {
  return bucket.overflow.read_size() / kGranuleBytes;
}

// Null if there is none.
Entry* FreeSlotIn(std::span<Entry> slots) {
  const auto slot = std::ranges::find_if(slots, std::mem_fn(&Entry::empty));
  return slot == slots.end() ? nullptr : &*slot;
}

bool Holds(const Bucket& bucket, const Entry* slot) {
  return slot >= bucket.entries.begin() && slot < bucket.entries.end();
}

}  // namespace

Index::Entries Index::EntriesOf(uint64_t bucket) const {
  Entries found;
  for (const std::span<Entry> slots :
       {std::span<Entry>(buckets_[bucket].entries), OverflowSlotsOf(buckets_[bucket])}) {
    for (const Entry entry : slots) {
      if (!entry.empty()) found.Add(entry);
    }
  }
  return found;
}

bool Index::HasFreeSlot(uint64_t hash) const {
  Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  return FreeSlotIn(bucket.entries) != nullptr || FreeSlotIn(OverflowSlotsOf(bucket)) != nullptr;
}

size_t Index::FreeSlots(uint64_t hash) const {
  const Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  return std::ranges::count_if(bucket.entries, &Entry::empty) +
         std::ranges::count_if(OverflowSlotsOf(bucket), &Entry::empty);
}

uint32_t Index::GranulesToGrow(uint64_t hash) const {
  const Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  if (OverflowSlotsOf(bucket).size() == OverflowBlock::kMaxSlots) return 0;
  return OverflowGranulesOf(bucket) + kStepGranules;
}

void Index::Grow(uint64_t hash, Block block) {
  const uint64_t number = geometry_.HomeBucket(hash);
  Bucket& bucket = buckets_[number];
  const Bucket before = bucket;
  const uint32_t old_granules = OverflowGranulesOf(before);
  std::memset(arena_.At(block), 0, (old_granules + kStepGranules) * kGranuleBytes);
  records_.links(block) = {kOverflowMark, static_cast<Block>(number - first_bucket_)};
  std::ranges::copy(OverflowSlotsOf(before), OverflowAt(block).entries.data());
  overflow_granules_ += old_granules + kStepGranules;
  if (old_granules != 0) Unseal(before);
  Link(bucket, block, old_granules + kStepGranules);
  if (old_granules != 0) Free(OverflowOf(before), old_granules);
}

void Index::Insert(uint64_t hash, Entry entry) {
  Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  Entry* const slot = FreeSlotIn(bucket.entries);
  Replace(hash, slot != nullptr ? slot : FreeSlotIn(OverflowSlotsOf(bucket)), entry);
}

void Index::Replace(uint64_t hash, Entry* slot, Entry entry) {
  Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  if (Holds(bucket, slot)) return PublishWord(*slot, entry);
  Unseal(bucket);
  *slot = entry;
  Link(bucket, OverflowOf(bucket), OverflowGranulesOf(bucket));
}

// It always leaves a free slot, which an insert that is making room for its record may count on.
void Index::Erase(uint64_t hash, Entry* slot) {
  Bucket& bucket = buckets_[geometry_.HomeBucket(hash)];
  const std::span<Entry> slots = OverflowSlotsOf(bucket);
  const uint32_t granules = OverflowGranulesOf(bucket);
  const bool may_shrink =
      held_buckets_.empty() || !held_buckets_.contains(geometry_.HomeBucket(hash));
  if (Holds(bucket, slot)) {
    PublishWord(*slot, Entry());
  } else {
    const auto used = std::ranges::count_if(slots, std::not_fn(&Entry::empty));
    const uint32_t spare = may_shrink && slots.size() - used > kStepSlots ? kStepGranules : 0;
    Unseal(bucket);
    *slot = slots[used - 1];
    slots[used - 1] = Entry();
    Link(bucket, OverflowOf(bucket), granules - spare);
    if (spare != 0) Free(OverflowOf(bucket) + granules - spare, spare);
  }
  const bool is_unused = granules != 0 && (bucket.marks() & ~Bucket::kAskServer) == 0;
  if (!may_shrink || !is_unused || FreeSlotIn(bucket.entries) == nullptr) return;
  Unseal(bucket);
  Free(OverflowOf(bucket), OverflowGranulesOf(bucket));
  PublishWord(bucket.overflow, Entry(bucket.marks(), 0, 0));
}

void Index::MarkIncomplete(uint64_t bucket) {
  Entry& link = buckets_[bucket].overflow;
  PublishWord(link, Entry(link.tag() | Bucket::kAskServer, link.offset(), link.read_size()));
}

uint32_t Index::GranulesOf(Block overflow) const {
  return OverflowGranulesOf(buckets_[first_bucket_ + records_.links(overflow).next]);
}

void Index::Move(Block from, Block to) {
  Bucket& bucket = buckets_[first_bucket_ + records_.links(from).next];
  Unseal(bucket);
  std::memmove(arena_.At(to), arena_.At(from), bucket.overflow.read_size());
  Link(bucket, to, OverflowGranulesOf(bucket));
}

void Index::Unseal(const Bucket& bucket) {
  PublishWord<uint64_t>(OverflowAt(OverflowOf(bucket)).seal, 0);
  Step();
}

void Index::Link(Bucket& bucket, Block block, uint32_t granules) {
  OverflowBlock& overflow = OverflowAt(block);
  const size_t slots = OverflowBlock::SlotsIn(granules * kGranuleBytes);
  uint16_t marks = bucket.marks() & Bucket::kAskServer;
  for (const Entry entry : std::span(overflow.entries.data(), slots))
    marks |= entry.empty() ? 0 : Bucket::OverflowMarkOf(entry.tag());
  Step();
  PublishWord(bucket.overflow, Entry(marks, records_.OffsetOf(block), granules * kGranuleBytes));
  Step();
  PublishWord(overflow.seal, overflow.Checksum(slots, &bucket - buckets_, geometry_.seal_seed));
  Step();
}

void Index::Free(Block block, uint32_t granules) {
  arena_.Free(block, granules);
  overflow_granules_ -= granules;
}

void Index::Step() const {
  if (observer_ != nullptr) observer_->OnStep();
}

}  // namespace leasekv::server
