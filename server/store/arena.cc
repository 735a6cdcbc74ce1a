#include "server/store/arena.h"

#include <bit>
#include <cstring>
#include <utility>

namespace leasekv::server {

namespace {

// Sets or clears the bits [first, end).
void AssignBits(std::vector<uint64_t>& words, uint64_t first, uint64_t end, bool value) {
  for (uint64_t word = first / 64; word * 64 < end; ++word) {
    uint64_t mask = ~uint64_t{0};
    if (word == first / 64) mask <<= first % 64;
    if (word == end / 64) mask &= ~(~uint64_t{0} << end % 64);
    words[word] = value ? words[word] | mask : words[word] & ~mask;
  }
}

}  // namespace

Arena::Arena(std::span<char> memory, Contents contents)
    : memory_(memory.data()),
      granules_(memory.size() / kGranuleBytes),
      in_use_(granules_ / 64 + 2),
      unwiped_(in_use_.size() / 64 + 1) {
  AssignBits(in_use_, granules_, in_use_.size() * 64, true);
  lists_.fill(kNoBlock);
  if (contents == Contents::kZeros) List(0, granules_);
}

Block Arena::FreeBlockFor(uint32_t size) const {
  // The block just freed by an eviction heads its list, and often fits exactly.
  const Block block = lists_[SizeClass::Floor(size)];
  return block != kNoBlock && Tag(block).size >= size ? block : FirstFrom(SizeClass::Ceil(size));
}

Block Arena::Allocate(uint32_t size) {
  const Block block = FreeBlockFor(size);
  if (block == kNoBlock) return kNoBlock;
  const uint32_t whole = Unlist(block);
  if (whole > size) List(block + size, whole - size);
  AssignBits(in_use_, block, block + size, true);
  return block;
}

void Arena::Free(Block block, uint32_t size) {
  AssignBits(in_use_, block, block + size, false);
  // With the granule on either side, whose tag is left behind if its block merges with this one.
  AssignBits(unwiped_, (std::max(block, 1U) - 1) / 64, (block + size) / 64 + 1, true);
  may_have_unwiped_ = true;
  if (IsFree(block + size)) size += Unlist(block + size);
  if (block > 0 && IsFree(block - 1)) {
    block -= Tag(block - 1).size_from_end;
    size += Unlist(block);
  }
  List(block, size);
}

bool Arena::WipeSome() {
  constexpr int kWorkPerCall =
      512 * 64;  // Wiping 1 KiB counts for 64, and looking at 64 KiB for 1.
  if (next_to_wipe_ == 0 && !std::exchange(may_have_unwiped_, false)) return false;
  for (int work = 0; next_to_wipe_ < unwiped_.size(); ++next_to_wipe_, ++work) {
    if (work >= kWorkPerCall) return true;
    for (uint64_t& bits = unwiped_[next_to_wipe_]; bits != 0; bits &= bits - 1, work += 64)
      WipeFreeGranules(next_to_wipe_ * 64 + std::countr_zero(bits));
  }
  next_to_wipe_ = 0;
  return false;
}

// Skips the first and last granule of each free block, which hold only the allocator's tags.
void Arena::WipeFreeGranules(size_t word) {
  const uint64_t before = word == 0 ? 1 : in_use_[word - 1] >> 63;
  const uint64_t used = in_use_[word];
  uint64_t inner = ~(used | used << 1 | before | used >> 1 | in_use_[word + 1] << 63);
  for (Block block = word * 64; inner != 0;) {
    const int skipped = std::countr_zero(inner);
    const int run = std::countr_one(inner >> skipped);
    std::memset(At(block + skipped), 0, run * kGranuleBytes);
    block += skipped + run;
    inner = skipped + run == 64 ? 0 : inner >> (skipped + run);
  }
}

uint32_t Arena::TakeWhole(Block block) {
  const uint32_t size = Unlist(block);
  AssignBits(in_use_, block, block + size, true);
  return size;
}

uint32_t Arena::Unlist(Block block) {
  const FreeGranule tag = Tag(block);
  const uint32_t size_class = SizeClass::Floor(tag.size);
  (tag.previous == kNoBlock ? lists_[size_class] : Tag(tag.previous).next) = tag.next;
  if (tag.next != kNoBlock) Tag(tag.next).previous = tag.previous;
  if (lists_[size_class] == kNoBlock) {
    nonempty_lists_[size_class / 64] &= ~(uint64_t{1} << size_class % 64);
  }
  free_granules_ -= tag.size;
  return tag.size;
}

Block Arena::WhereToCompact() const {
  for (size_t word = nonempty_lists_.size(); word-- > 0;) {
    for (uint64_t bits = nonempty_lists_[word]; bits != 0; bits ^= std::bit_floor(bits)) {
      Block block = lists_[word * 64 + std::bit_width(bits) - 1];
      if (block + Tag(block).size == granules_) block = Tag(block).next;
      if (block != kNoBlock) return block;
    }
  }
  return 0;
}

Block Arena::FirstFrom(uint32_t size_class) const {
  uint64_t wanted = ~uint64_t{0} << size_class % 64;
  for (size_t word = size_class / 64; word < nonempty_lists_.size(); ++word) {
    const uint64_t bits = nonempty_lists_[word] & wanted;
    if (bits != 0) return lists_[word * 64 + std::countr_zero(bits)];
    wanted = ~uint64_t{0};
  }
  return kNoBlock;
}

void Arena::List(Block block, uint32_t size) {
  const uint32_t size_class = SizeClass::Floor(size);
  Tag(block + size - 1) = {.size_from_end = size};
  const FreeGranule& tag = Tag(block) = {size, kNoBlock, lists_[size_class], size};
  if (tag.next != kNoBlock) Tag(tag.next).previous = block;
  lists_[size_class] = block;
  nonempty_lists_[size_class / 64] |= uint64_t{1} << size_class % 64;
  free_granules_ += size;
}

}  // namespace leasekv::server
