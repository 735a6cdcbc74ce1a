#pragma once

#include <algorithm>
#include <cstdint>

#include "proto/record.h"
#include "server/store/arena.h"
#include "server/store/layout.h"

namespace leasekv::server {

// A record's place in one of the policy's queues. It lies before the header, where no client reads.
struct Links {
  Block previous;
  Block next;
};

constexpr uint32_t GranulesFor(size_t key_size, size_t value_size) {
  const size_t bytes = sizeof(Links) + sizeof(proto::RecordHeader) + key_size + value_size;
  return (bytes + kGranuleBytes - 1) / kGranuleBytes;
}

// A view of one partition's blocks as records. It owns nothing, and is cheap to copy.
class Records {
 public:
  Records(char* region, const Layout& layout, uint32_t partition)
      : first_offset_(layout.ArenaOffset(partition) + sizeof(Links)),
        first_header_(region + first_offset_),
        min_charge_(layout.arena_bytes / layout.max_records + 1) {}

  // For records that no client reads, as in trace replay.
  explicit Records(proto::RecordHeader* first) : first_header_(reinterpret_cast<char*>(first)) {}

  proto::RecordHeader& header(Block block) const {
    return *reinterpret_cast<proto::RecordHeader*>(first_header_ + size_t{block} * kGranuleBytes);
  }
  Links& links(Block block) const { return reinterpret_cast<Links*>(&header(block))[-1]; }
  char* key_data(Block block) const { return reinterpret_cast<char*>(&header(block) + 1); }
  char* value_data(Block block) const { return key_data(block) + header(block).key_size; }

  uint32_t granules(Block block) const {
    return GranulesFor(header(block).key_size, header(block).value_size);
  }

  // The bytes that a record counts as when leased. A tiny record counts as one index slot's share
  // of the arena, so that the cap on leased bytes also keeps leases from taking every slot.
  uint64_t charge(Block block) const {
    return std::max(granules(block) * uint64_t{kGranuleBytes}, min_charge_);
  }

  // These convert between blocks and the offsets that clients use.
  uint64_t OffsetOf(Block block) const { return first_offset_ + uint64_t{block} * kGranuleBytes; }
  Block BlockAt(uint64_t offset) const { return (offset - first_offset_) / kGranuleBytes; }

 private:
  uint64_t first_offset_ = 0;
  char* first_header_;
  uint64_t min_charge_ = 0;
};

}  // namespace leasekv::server
