#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "common/bytes.h"

// What a data directory holds. docs/durability.md describes it. Every later release must open it.

namespace leasekv::server::stored {

inline constexpr int kFormatVersion = 1;

inline constexpr std::string_view kFormatFile = "FORMAT";
inline constexpr std::string_view kFormatWords = "leasekv data format ";  // Then the version.
inline constexpr std::string_view kDatabaseFolder = "rocksdb";

// In RocksDB, a record's key is the user's after this prefix, and its value follows a RecordHead.
inline constexpr std::string_view kRecordPrefix = "r";
inline constexpr std::string_view kAfterRecords = "s";

struct RecordHead {
  uint64_t version;
  int64_t expiry_ns;  // On the store's clock. Zero for none.
  uint32_t flags;
  uint8_t marks;
  std::array<uint8_t, 3> reserved{};
};

// The store's clock runs with the server's. Between servers it runs with the wall clock, but never
// backwards.
inline constexpr std::string_view kClockKey = "clock";

struct ClockReading {
  int64_t store_ns;
  int64_t wall_ns;  // Since 1970.
};

static_assert(Wire<RecordHead> && sizeof(RecordHead) == 24 && sizeof(ClockReading) == 16);

}  // namespace leasekv::server::stored
