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

constexpr uint32_t GranulesFor(const proto::RecordShape& shape) {
  return (sizeof(Links) + shape.record_size() + kGranuleBytes - 1) / kGranuleBytes;
}

// The arena that a record of so many granules uses up in a full cache of its like. The smaller the
// records, the more of their entries are in overflow blocks.
constexpr uint64_t BytesWithOverflow(uint32_t granules) {
  constexpr uint32_t kGranulesWithNone = 20;
  return granules * uint64_t{kGranuleBytes} +
         (kGranulesWithNone - std::min(granules, kGranulesWithNone)) / 2;
}

// A view of one partition's blocks as records. It owns nothing, and is cheap to copy.
class Records {
 public:
  Records(char* region, const Layout& layout, uint32_t partition)
      : first_offset_(layout.ArenaOffset(partition) + sizeof(Links)),
        first_header_(region + first_offset_),
        is_indexed_(true) {}

  // For records that are only headers, as in trace replay. Each has its charge in place of a seal.
  explicit Records(proto::RecordHeader* first) : first_header_(reinterpret_cast<char*>(first)) {}

  proto::RecordHeader& header(Block block) const {
    return *reinterpret_cast<proto::RecordHeader*>(first_header_ + size_t{block} * kGranuleBytes);
  }
  Links& links(Block block) const { return reinterpret_cast<Links*>(&header(block))[-1]; }
  // A parked record is linked to itself, so that taking it out of its queue changes nothing.
  bool IsParked(Block record) const { return links(record).next == record; }
  Links LinksAfterMove(Block from, Block to) const {
    return IsParked(from) ? Links{to, to} : links(from);
  }
  char* key_data(Block block) const {
    return reinterpret_cast<char*>(&header(block)) + header(block).size();
  }
  char* value_data(Block block) const { return key_data(block) + header(block).key_size; }
  std::span<char> value(Block block) const {
    return {value_data(block), header(block).value_size()};
  }

  uint32_t granules(Block block) const { return GranulesFor(header(block).shape()); }

  // The bytes that a record counts as when leased, so that leases leave room for the index.
  uint64_t charge(Block block) const {
    return is_indexed_ ? BytesWithOverflow(granules(block)) : header(block).seal;
  }

  // These convert between blocks and the offsets that clients use.
  uint64_t OffsetOf(Block block) const { return first_offset_ + uint64_t{block} * kGranuleBytes; }
  Block BlockAt(uint64_t offset) const { return (offset - first_offset_) / kGranuleBytes; }

 private:
  uint64_t first_offset_ = 0;
  char* first_header_;
  bool is_indexed_ = false;
};

}  // namespace leasekv::server
