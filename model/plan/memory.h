#pragma once

// Converts between a server's --memory and the records that it can hold.

#include <cstdint>

#include "common/units.h"
#include "server/store/layout.h"

namespace leasekv::model {

// The range of a plan: from the least memory that a server accepts to more than any cluster has.
inline constexpr uint64_t kLeastMemory = server::Layout::kMinMemoryBytes;
inline constexpr uint64_t kMostMemory = 1000 * (1024 * kGiB);

// The bytes that a record takes in a server, with its header and its share of the index's overflow.
uint64_t RecordBytes(uint64_t key_bytes, uint64_t value_bytes, bool has_ttl = false);

// The bytes for records in a server with this --memory. It scales in proportion, so it also works
// for more memory than one server can have.
uint64_t RoomIn(uint64_t memory_bytes);

// A size for a flag: at least kLeastMemory, and rounded up by at most 1% to whole KiB, MiB or GiB.
uint64_t RoundedSize(double bytes);

// The least --memory with that much room, as a RoundedSize.
uint64_t MemoryFor(double room_bytes);

}  // namespace leasekv::model
