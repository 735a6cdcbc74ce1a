#pragma once

// Between a server's --memory and the records that it holds.

#include <cstdint>

#include "common/units.h"
#include "server/store/layout.h"

namespace leasekv::model {

// A plan goes from the least that a daemon takes to more than a cluster has.
inline constexpr uint64_t kLeastMemory = server::Layout::kMinMemoryBytes;
inline constexpr uint64_t kMostMemory = 1000 * (1024 * kGiB);

// What a record takes of a server's room: with its header, and at least its share of the index.
uint64_t RecordBytes(uint64_t key_bytes, uint64_t value_bytes);

// The room for records in a server with this --memory, in proportion, so also past what one can
// have.
uint64_t RoomIn(uint64_t memory_bytes);

// The least --memory with that much room, rounded up by at most 1% to whole KiB, MiB or GiB.
uint64_t MemoryFor(double room_bytes);

}  // namespace leasekv::model
