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

// In RocksDB, a record's key is this prefix and the user's key. Its value is a RecordHead and the
// user's value.
inline constexpr std::string_view kRecordPrefix = "r";
inline constexpr std::string_view kAfterRecords = "s";

struct RecordHead {
  uint64_t version;
  int64_t expiry_ns;  // On the store's clock. Zero for none.
  uint32_t flags;
  uint8_t marks;
  std::array<uint8_t, 3> reserved{};
};

// A value of this size or more goes in a blob file. If it has a TTL, its expiry_ns is also stored
// under kExpiryHintPrefix. That copy is only a hint: it may be absent, or left from an earlier
// value.
inline constexpr uint64_t kMinBlobBytes = 65'536;
inline constexpr std::string_view kExpiryHintPrefix = "t";
inline constexpr std::string_view kAfterExpiryHints = "u";

// The store's clock advances with the server's clock. While no server runs, it advances with the
// wall clock, but never goes backwards.
inline constexpr std::string_view kClockKey = "clock";

struct ClockReading {
  int64_t store_ns;
  int64_t wall_ns;  // Since 1970.
};

// A Watermark records how much has been synced. This file in the database's folder holds two, a
// page apart, so that a torn write leaves one intact. The file may be absent or behind, but never
// ahead.
inline constexpr std::string_view kWatermarkFile = "SYNCED";
inline constexpr size_t kWatermarkPageBytes = 4096;

struct Watermark {
  uint64_t generation;  // The copy with the higher generation is the current one.
  uint64_t sequence;    // RocksDB's number for the last write that was synced.
  ClockReading clock;
  uint64_t manifest_number;
  uint64_t manifest_bytes;
  uint64_t syncs_every_write;  // 1 if the log was written with --sync=always.
  uint64_t checksum;           // XXH3 of the fields above.
};

static_assert(Wire<Watermark> && sizeof(Watermark) == 64);
static_assert(Wire<RecordHead> && sizeof(RecordHead) == 24 && sizeof(ClockReading) == 16);

}  // namespace leasekv::server::stored
