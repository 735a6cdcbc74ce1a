#include "model/plan/memory.h"

#include <algorithm>
#include <cmath>

#include "server/store/records.h"

namespace leasekv::model {
namespace {

// The index and the records take the same shares of any memory size, give or take one bucket.
server::Layout AnyLayout() { return server::Layout::For(kGiB, 1); }

double RoomPerByte() { return static_cast<double>(AnyLayout().arena_bytes) / kGiB; }

}  // namespace

uint64_t RecordBytes(uint64_t key_bytes, uint64_t value_bytes, bool has_ttl) {
  return server::BytesWithOverflow(
      server::GranulesFor(proto::RecordShape::Smallest(key_bytes, value_bytes, has_ttl)));
}

uint64_t RoomIn(uint64_t memory_bytes) {
  return static_cast<uint64_t>(static_cast<double>(memory_bytes) * RoomPerByte());
}

uint64_t RoundedSize(double bytes) {
  bytes = std::max<double>(kLeastMemory, bytes);
  uint64_t unit = kKiB;
  while (bytes / static_cast<double>(unit) >= 100 * 1024) unit *= 1024;
  const auto units = static_cast<uint64_t>(std::ceil(bytes / static_cast<double>(unit)));
  return units * unit;
}

uint64_t MemoryFor(double room_bytes) { return RoundedSize(room_bytes / RoomPerByte()); }

}  // namespace leasekv::model
