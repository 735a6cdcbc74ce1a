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

// A value from this size on goes in a blob file. If it has a TTL, the key after this prefix holds
// its expiry_ns too. That copy is only a hint: it may be absent, or left from an earlier value.
inline constexpr uint64_t kMinBlobBytes = 65'536;
inline constexpr std::string_view kExpiryHintPrefix = "t";
inline constexpr std::string_view kAfterExpiryHints = "u";

// The store's clock runs with the server's. Between servers it runs with the wall clock, but never
// backwards.
inline constexpr std::string_view kClockKey = "clock";

struct ClockReading {
  int64_t store_ns;
  int64_t wall_ns;  // Since 1970.
};

// How much has been synced. This file in the database's folder holds two of them, a page apart, so
// that a torn write leaves one. It may be absent or behind, but is never ahead.
inline constexpr std::string_view kWatermarkFile = "SYNCED";
inline constexpr size_t kWatermarkPageBytes = 4096;

struct Watermark {
  uint64_t generation;  // The higher one counts.
  uint64_t sequence;    // RocksDB's number for the last write that was synced.
  ClockReading clock;
  uint64_t manifest_number;
  uint64_t manifest_bytes;
  uint64_t syncs_every_write;  // Whether the server that wrote the log did.
  uint64_t checksum;           // XXH3 of the fields above.
};

static_assert(Wire<Watermark> && sizeof(Watermark) == 64);
static_assert(Wire<RecordHead> && sizeof(RecordHead) == 24 && sizeof(ClockReading) == 16);

}  // namespace leasekv::server::stored
