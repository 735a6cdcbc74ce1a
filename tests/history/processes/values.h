#pragma once

#include <cstring>
#include <string>

#include "common/random.h"
#include "common/text.h"
#include "common/units.h"
#include "tests/support/patterns.h"

// Between a history's numbers and the store's keys and values.

namespace leasekv::history {

// The hot keys are fought over. The others together overfill the server, and so force evictions.
inline constexpr uint64_t kHotKeys = 4;
inline constexpr uint64_t kColdKeys = 200;

// No write has this number, so no history that reads it passes.
inline constexpr uint64_t kCorruptValue = uint64_t{1} << 63;

inline std::string KeyBytes(uint64_t key) { return StrCat(key); }
inline uint64_t KeyNumber(std::string_view bytes) { return std::stoull(std::string(bytes)); }

// The large ones are on both sides of 16 KiB, above which a value travels in parts.
inline std::string ValueBytes(uint64_t key, uint64_t value) {
  Random random(value);
  const bool large = key >= kHotKeys || random.Below(8) == 0;
  return Pattern(KeyBytes(key), value, 16 + random.Below(large ? 40 * kKiB : 200));
}

inline uint64_t ValueNumber(uint64_t key, std::string_view bytes) {
  uint64_t value = 0;
  if (bytes.size() < sizeof(value)) return kCorruptValue;
  std::memcpy(&value, bytes.data(), sizeof(value));
  return bytes == ValueBytes(key, value) ? value : kCorruptValue;
}

}  // namespace leasekv::history
