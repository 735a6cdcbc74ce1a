#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "common/log_scale.h"
#include "proto/record.h"
#include "server/store/archive.h"

namespace leasekv::server {

// Memory is handed out in granules. A block is named by the number of its first one.
inline constexpr size_t kGranuleBytes = proto::kRecordAlignment;
using Block = uint32_t;
inline constexpr Block kNoBlock = UINT32_MAX;

// Hands out blocks of any size in constant time, and merges free neighbours at once, so memory
// freed by one size serves any other (after TLSF, by Masmano et al.).
//
// A block in use costs nothing beyond its bytes: its owner remembers its size. A free block has
// its size at both ends, and a bit per granule says which are in use.
//
// Clients can read all of the memory, so freed memory is tracked and later zeroed by WipeSome.
class Arena {
 public:
  explicit Arena(std::span<char> memory, Contents contents = Contents::kZeros);

  void Persist(Archive& archive) {
    archive(free_granules_, in_use_, unwiped_, may_have_unwiped_, next_to_wipe_, lists_,
            nonempty_lists_);
  }

  uint32_t granules() const { return granules_; }
  uint32_t free_granules() const { return free_granules_; }
  char* At(Block block) const { return memory_ + size_t{block} * kGranuleBytes; }

  // kNoBlock if no free block is known to be large enough.
  Block Allocate(uint32_t size);
  bool CanAllocate(uint32_t size) const { return FreeBlockFor(size) != kNoBlock; }

  // Frees any run of granules in use, which may be part of a block or several adjacent blocks.
  void Free(Block block, uint32_t size);

  // Zeroes up to 512 KiB of memory that was freed and not reused. Successive calls make a pass over
  // the whole arena. Returns false at the end of a pass.
  bool WipeSome();

  // For compaction. `block` must be where a block starts.
  bool IsFree(Block block) const { return (in_use_[block / 64] >> block % 64 & 1) == 0; }
  uint32_t TakeWhole(Block block);  // Allocates that free block, and returns its size.
  // One of the largest free blocks, or else the first block. A free block at the arena's end is
  // passed over: it cannot grow, and would send every compaction back to the same records.
  Block WhereToCompact() const;

 private:
  // Free blocks of nearly equal size share a list.
  using SizeClass = LogScale<5>;
  static constexpr uint32_t kClasses = SizeClass::Ceil(UINT32_MAX) + 1;

  struct FreeGranule {
    uint32_t size;  // These three are set in a free block's first granule,
    Block previous;
    Block next;
    uint32_t size_from_end;  // and this one in its last.
  };
  static_assert(sizeof(FreeGranule) == kGranuleBytes);

  FreeGranule& Tag(Block block) const { return *reinterpret_cast<FreeGranule*>(At(block)); }
  Block FreeBlockFor(uint32_t size) const;
  Block FirstFrom(uint32_t size_class) const;
  void List(Block block, uint32_t size);
  uint32_t Unlist(Block block);  // Returns its size.
  void WipeFreeGranules(size_t word);

  char* memory_;
  uint32_t granules_;
  uint32_t free_granules_ = 0;
  std::vector<uint64_t> in_use_;   // A bit for each granule. Those past the end are set.
  std::vector<uint64_t> unwiped_;  // A bit for each word of `in_use_` that has had memory freed.
  bool may_have_unwiped_ = false;  // Whether anything was freed since the last pass began.
  size_t next_to_wipe_ = 0;        // An index into `unwiped_`.
  std::array<Block, kClasses> lists_;
  std::array<uint64_t, kClasses / 64 + 1> nonempty_lists_{};
};

}  // namespace leasekv::server
