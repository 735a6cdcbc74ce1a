#include "server/store/layout.h"

#include <algorithm>

#include "server/store/records.h"

namespace leasekv::server {
namespace {

constexpr uint64_t kMostAssuredBytes = 128 * kMiB;
constexpr uint64_t kMinPartitionBytes = 10 * kMostAssuredBytes;
static_assert(kMinPartitionBytes * 0.9 > proto::kMaxValueBytes);
constexpr uint64_t kMaxPartitionBytes = 32 * kGiB;  // Well within what a Block can number.
constexpr uint64_t kPartitionsPerThread = 4;

// The buckets have a slot for each 200 bytes of memory. Smaller records fill overflow blocks too.
constexpr uint64_t kIndexShare = 24;

constexpr double kMaxLeasedShare = 0.97;

}  // namespace

Layout Layout::For(uint64_t memory_bytes, uint32_t threads) {
  const uint64_t wanted = threads == 1 ? 1 : threads * kPartitionsPerThread;
  const uint64_t fewest = (memory_bytes + kMaxPartitionBytes - 1) / kMaxPartitionBytes;
  const uint64_t partitions = std::max(fewest, std::min(wanted, memory_bytes / kMinPartitionBytes));
  const uint64_t share = memory_bytes / partitions;
  const uint64_t buckets = share / kIndexShare / sizeof(proto::Bucket);
  const uint64_t rest = share - buckets * sizeof(proto::Bucket) - sizeof(Links);
  return {.partitions = static_cast<uint32_t>(partitions),
          .assured_value_bytes = std::min<uint64_t>(memory_bytes / 10, kMostAssuredBytes),
          .buckets = buckets,
          .arena_bytes = rest * 8 / (8 * kGranuleBytes + 1) * kGranuleBytes};
}

// A block starts with its Links, so the arena is shifted to keep the headers after them aligned.
uint64_t Layout::ArenaOffset(uint32_t partition) const {
  return partitions * buckets * sizeof(proto::Bucket) + (kGranuleBytes - sizeof(Links)) +
         partition * arena_bytes;
}

proto::Geometry Layout::MakeGeometry(uint64_t hash_seed, uint64_t seal_seed) const {
  return {region_bytes(), partitions * buckets, hash_seed, seal_seed};
}

Budget Layout::budget() const {
  const uint64_t assured = GranulesFor({proto::kMaxKeyBytes, assured_value_bytes}) * kGranuleBytes;
  Budget budget{.capacity_bytes = arena_bytes, .spare_bytes = spare_bytes()};
  budget.max_leased_bytes =
      std::min(budget.Share(kMaxLeasedShare), arena_bytes - spare_bytes() - assured);
  return budget;
}

}  // namespace leasekv::server
