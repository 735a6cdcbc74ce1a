#include "server/store/arena.h"

#include <gmock/gmock.h>

#include <cstring>

#include "common/random.h"
#include "server/store/layout.h"

namespace leasekv::server {
namespace {

TEST(Arena, BlocksNeverOverlapAndAllMemoryComesBack) {
  std::vector<char> memory(kMiB);
  Arena arena(memory);
  struct Held {
    Block block;
    uint32_t size;
    char fill;
  };
  std::vector<Held> held;
  const auto free_one = [&](size_t index) {
    const auto [block, size, fill] = held[index];
    ASSERT_EQ(std::string_view(arena.At(block), size * kGranuleBytes).find_first_not_of(fill),
              std::string_view::npos);
    arena.Free(block, size);
    held[index] = held.back();
    held.pop_back();
  };
  Random random(1);
  for (int i = 0; i < 50'000; ++i) {
    const uint32_t size = 1 + random.Below(uint64_t{1} << random.Below(10));
    if (const Block block = arena.Allocate(size); block != kNoBlock) {
      held.push_back({block, size, static_cast<char>(i)});
      std::memset(arena.At(block), held.back().fill, size * kGranuleBytes);
    } else {
      for (int freed = 0; freed < 20; ++freed) free_one(random.Below(held.size()));
    }
  }
  while (!held.empty()) free_one(0);
  EXPECT_EQ(arena.Allocate(arena.granules()), 0);
  EXPECT_EQ(arena.free_granules(), 0);
}

TEST(Arena, AFreedBlockServesItsOwnSizeAgain) {
  constexpr uint32_t kSize = 1001;  // Not the first size of its class.
  std::vector<char> memory(3 * kSize * kGranuleBytes);
  Arena arena(memory);
  for (Block expected : {0U, kSize, 2 * kSize, kNoBlock})
    EXPECT_EQ(arena.Allocate(kSize), expected);
  arena.Free(kSize, kSize);
  EXPECT_EQ(arena.Allocate(kSize), kSize);
}

TEST(Arena, AMergeLeavesNoTagBehindAfterAWipe) {
  constexpr uint32_t kSize = 64;  // The unit in which it notes what is to be wiped.
  std::vector<char> memory(3 * kSize * kGranuleBytes);
  Arena arena(memory);
  for (int i = 0; i < 3; ++i) ASSERT_NE(arena.Allocate(kSize), kNoBlock);
  for (const Block block : {0U, 2 * kSize, kSize}) {
    arena.Free(block, kSize);
    while (arena.WipeSome()) continue;
  }
  EXPECT_THAT(std::span(memory).subspan(kGranuleBytes, memory.size() - 2 * kGranuleBytes),
              testing::Each(0));
}

TEST(Layout, StaysWithinTheMemoryAndLeavesRoomForTheDefaultTarget) {
  for (uint64_t memory = kMiB; memory <= Layout::kMaxMemoryBytes; memory += memory / 7) {
    for (const uint32_t threads : {1, 2, 256}) {
      const Layout layout = Layout::For(memory, threads);
      const uint64_t bitmaps = layout.partitions * layout.arena_bytes / kGranuleBytes / 8;
      ASSERT_LE(layout.region_bytes() + bitmaps, memory);
      ASSERT_GE(layout.region_bytes() + bitmaps, memory - memory / 1000);
      ASSERT_LT(layout.arena_bytes / kGranuleBytes, kNoBlock);
      ASSERT_GE(layout.budget().max_leased_bytes, layout.arena_bytes * 85 / 100);
    }
  }
}

}  // namespace
}  // namespace leasekv::server
