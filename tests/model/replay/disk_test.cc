// The disk cache in replay.

#include "common/random.h"
#include "model/caches/catalog.h"
#include "model/caches/disk_ring.h"
#include "proto/limits.h"
#include "tests/support/matchers.h"

namespace leasekv::model {
namespace {

// Has room for eight records of 15 bytes, and holds keys 1 to 8.
DiskRing FullRing() {
  DiskRing ring({.bytes = 80, .record_overhead = 5});
  for (uint64_t key = 1; key <= 8; ++key) ring.Spill(key, 15);
  return ring;
}

TEST(DiskRing, StoresOnlyValuesAndOverwritesTheOldest) {
  DiskRing ring = FullRing();
  EXPECT_EQ(ring.Find(1), 15);
  ring.Spill(9, 16);
  EXPECT_FALSE(ring.Find(2));
  EXPECT_TRUE(ring.Find(3));
  ring.Spill(10, 86);
  EXPECT_FALSE(ring.Find(10));
  EXPECT_EQ(ring.written_bytes(), 91);
}

TEST(DiskRing, WritesACopyAgainOnlyFromTheOldestQuarter) {
  for (uint64_t key = 1; key <= 8; ++key) {
    DiskRing ring = FullRing();
    ring.Spill(key, 15);
    EXPECT_EQ(ring.written_bytes(), key <= 2 ? 90 : 80) << key;
    EXPECT_TRUE(ring.Find(key));
  }
}

TEST(DiskRing, ADroppedCopyFreesNoRoom) {
  DiskRing ring = FullRing();
  ring.Drop(5);
  EXPECT_FALSE(ring.Find(5));
  ring.Spill(5, 15);
  EXPECT_FALSE(ring.Find(1));
}

std::unique_ptr<Cache> Tiered(uint64_t memory_bytes, uint64_t disk_bytes) {
  return Must(MakeCache("staged", {memory_bytes, Capacity::Unit::kBytes}, 1, kDefaultRate,
                        {.bytes = disk_bytes}));
}

TEST(DiskCache, AHitComesBackIntoMemory) {
  const std::unique_ptr<Cache> cache = Tiered(10'000, 1'000'000);
  for (uint64_t key = 0; key < 1000; ++key) cache->Serve({{{key, 100}}});
  EXPECT_EQ(cache->Serve({{{500, 100}, {500, 100}}}), 0);
  EXPECT_EQ(cache->State().disk_hits, 1);
}

TEST(DiskCache, WithEnoughRoomItHitsWhatEndlessMemoryWould) {
  const std::unique_ptr<Cache> tiered = Tiered(5000, kGiB);
  const std::unique_ptr<Cache> endless = Tiered(kGiB, 0);
  Random random(1);
  for (int i = 0; i < 50'000; ++i) {
    const Request request{.key = random.Below(2000),
                          .size = static_cast<uint32_t>(1 + random.Below(100)),
                          .op = static_cast<Op>(random.Below(static_cast<int>(Op::kDelete) + 1)),
                          .ttl = random.Below(2) * 50ms};
    ASSERT_EQ(tiered->Serve({&request, 1}), endless->Serve({&request, 1})) << i;
  }
  EXPECT_GT(tiered->State().disk_hits, 1000);
}

TEST(DiskCache, AWriteDropsTheCopy) {
  const std::unique_ptr<Cache> cache = Tiered(100, 1'000'000);
  cache->Serve({{{1, 100}, {2, 100}, {1, 100}, {2, 100}}});
  EXPECT_EQ(cache->State().disk_written_bytes, 200);
  cache->Serve({{{2, 100, Op::kSet}, {1, 100}}});
  EXPECT_EQ(cache->State().disk_written_bytes, 300);
}

TEST(DiskCache, TheLargestValuesFareAsSmallOnesDo) {
  const auto misses = [](uint32_t size) {
    const std::unique_ptr<Cache> cache = Tiered(uint64_t{200} * size, uint64_t{400} * size);
    Random random(1);
    std::vector<Request> requests(20'000);
    for (Request& request : requests) request = {random.Below(1 + random.Below(2000)), size};
    return static_cast<double>(cache->Serve(requests));
  };
  EXPECT_NEAR(misses(proto::kMaxValueBytes) / misses(4096), 1, 0.01);
}

}  // namespace
}  // namespace leasekv::model
