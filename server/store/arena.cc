#include "server/store/arena.h"

#include <bit>

namespace leasekv::server {

Arena::Arena(std::span<char> memory)
    : memory_(memory.data()), granules_(memory.size() / kGranuleBytes), free_ends_(granules_) {
  lists_.fill(kNoBlock);
  List(0, granules_);
}

Block Arena::Allocate(uint32_t size) {
  // The block just freed by an eviction heads its list, and often fits exactly.
  Block block = lists_[SizeClass::Floor(size)];
  if (block == kNoBlock || Tag(block).size < size) block = FirstFrom(SizeClass::Ceil(size));
  if (block == kNoBlock) return kNoBlock;
  const uint32_t whole = TakeWhole(block);
  if (whole > size) List(block + size, whole - size);
  return block;
}

void Arena::Free(Block block, uint32_t size) {
  if (block + size < granules_ && free_ends_[block + size]) size += TakeWhole(block + size);
  if (block > 0 && free_ends_[block - 1]) {
    block -= Tag(block - 1).size_from_end;
    size += TakeWhole(block);
  }
  List(block, size);
}

uint32_t Arena::TakeWhole(Block block) {
  const FreeGranule tag = Tag(block);
  const uint32_t size_class = SizeClass::Floor(tag.size);
  (tag.previous == kNoBlock ? lists_[size_class] : Tag(tag.previous).next) = tag.next;
  if (tag.next != kNoBlock) Tag(tag.next).previous = tag.previous;
  if (lists_[size_class] == kNoBlock) {
    nonempty_lists_[size_class / 64] &= ~(uint64_t{1} << size_class % 64);
  }
  free_ends_[block] = free_ends_[block + tag.size - 1] = false;
  free_granules_ -= tag.size;
  return tag.size;
}

Block Arena::ALargestFreeBlock() const {
  for (size_t word = nonempty_lists_.size(); word-- > 0;) {
    const uint64_t bits = nonempty_lists_[word];
    if (bits != 0) return lists_[word * 64 + std::bit_width(bits) - 1];
  }
  return kNoBlock;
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
  FreeGranule& tag = Tag(block);
  tag.size = Tag(block + size - 1).size_from_end = size;
  tag.previous = kNoBlock;
  tag.next = lists_[size_class];
  if (tag.next != kNoBlock) Tag(tag.next).previous = block;
  lists_[size_class] = block;
  nonempty_lists_[size_class / 64] |= uint64_t{1} << size_class % 64;
  free_ends_[block] = free_ends_[block + size - 1] = true;
  free_granules_ += size;
}

}  // namespace leasekv::server
