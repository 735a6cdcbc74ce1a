#pragma once

#include <cstdint>

#include "proto/index_format.h"

namespace leasekv::server {

// The heap that large values may take on each of their ways, beside the one that passes the limit.
inline constexpr uint64_t kHeapTransferBytes = 64 * kMiB;

// The memory that one policy manages.
struct Budget {
  uint64_t Share(double share) const {
    return static_cast<uint64_t>(share * static_cast<double>(capacity_bytes));
  }
  // New leases stop short of the cap, to leave room for leased values that grow.
  uint64_t max_granted_bytes() const { return max_leased_bytes - spare_bytes; }

  uint64_t capacity_bytes = 0;
  uint64_t max_leased_bytes = 0;  // The cap.
  uint64_t spare_bytes = 0;
};

// How --memory is divided. The region that clients read holds every partition's buckets, then
// every partition's arena. The rest of --memory is the arenas' bitmaps.
//
// Partitions share nothing, so threads that write to different ones do not contend. Each is large
// enough for the largest value.
struct Layout {
  static constexpr uint64_t kMinMemoryBytes = kMiB;
  static constexpr uint64_t kDefaultMemoryBytes = 256 * kMiB;
  static constexpr uint64_t kMaxMemoryBytes = proto::Entry::kMaxRegionBytes;

  static Layout For(uint64_t memory_bytes, uint32_t threads);

  uint64_t ArenaOffset(uint32_t partition) const;
  uint64_t region_bytes() const { return ArenaOffset(partitions); }
  // A card translates addresses with huge pages only if the whole mapping consists of them.
  uint64_t mapped_bytes() const {
    const uint64_t unit = region_bytes() < 2 * kMiB ? 4 * kKiB : 2 * kMiB;
    return (region_bytes() + unit - 1) / unit * unit;
  }
  proto::Geometry MakeGeometry(uint64_t hash_seed, uint64_t seal_seed) const;

  Budget budget() const;  // Of one partition.

  // The largest value that may pass through the heap. A larger one could not be held in memory.
  uint64_t max_heap_value_bytes() const { return std::max(kHeapTransferBytes, arena_bytes); }

  // Memory that leases and large transfers leave alone, so that small writes never wait.
  uint64_t spare_bytes() const { return arena_bytes / 64; }

  uint32_t partitions;
  uint64_t assured_value_bytes;  // A SET up to this size is never refused for lack of room.
  // These are per partition.
  uint64_t buckets;
  uint64_t arena_bytes;
};

}  // namespace leasekv::server
