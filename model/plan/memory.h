#pragma once

// Between a server's --memory and the records that it holds.

#include <cstdint>

namespace leasekv::model {

inline constexpr uint64_t kLeastMemory = uint64_t{1} << 20;

// What a record takes of a server's room: with its header, and at least its share of the index.
uint64_t RecordBytes(uint64_t key_bytes, uint64_t value_bytes);

// The room for records in a server with this --memory, in proportion, so also past what one can
// have.
uint64_t RoomIn(uint64_t memory_bytes);

// The least --memory with that much room, rounded up by at most 1% to whole KiB, MiB or GiB.
uint64_t MemoryFor(double room_bytes);

}  // namespace leasekv::model
