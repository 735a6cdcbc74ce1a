#pragma once

// What the classic, the meta and the binary commands share in reading a request.

#include <array>
#include <charconv>
#include <ctime>
#include <limits>
#include <span>

#include "proto/limits.h"
#include "server/net/memcached/command_line.h"

namespace leasekv::server::memcached {

// The words after a command's name.
using Words = std::span<const std::string_view>;
inline constexpr size_t kMaxWords = 18;

// Requires a name of "mg", "ms", "md", "ma" or "me".
CommandLine ParseMeta(std::string_view name, Words words, std::string& decoded_key);

inline CommandLine Reply(std::string_view text) { return {.reply = text}; }

template <typename Number>
bool ReadNumber(std::string_view word, Number& number) {
  if (word.starts_with('+') && !word.starts_with("+-")) word.remove_prefix(1);
  const auto [end, error] = std::from_chars(word.begin(), word.end(), number);
  return error == std::errc() && end == word.end();
}

inline bool ReadVersion(std::string_view word, CommandLine& command) {
  return ReadNumber(word, command.version.emplace());
}

inline bool ReadDataBytes(std::string_view word, CommandLine& command) {
  uint32_t bytes = 0;
  if (!ReadNumber(word, bytes) || bytes > std::numeric_limits<int32_t>::max() - 2) return false;
  command.data_bytes = bytes;
  return true;
}

// Seconds from now up to 30 days, and past that a Unix time.
inline Duration TtlOf(int64_t seconds) {
  constexpr int64_t kLongestRelative = 30 * 24h / 1s;
  if (seconds > kLongestRelative) {
    seconds -= std::time(nullptr);
    if (seconds == 0) seconds = -1;
  }
  return std::chrono::seconds(std::clamp<int64_t>(seconds, -1, proto::kMaxTtl / 1s));
}

inline bool ReadExpiry(std::string_view word, Duration& ttl) {
  int64_t seconds = 0;
  if (!ReadNumber(word, seconds)) return false;
  // libmemcached prints a negative time as an unsigned one of 32 bits.
  constexpr int64_t kWrapped = int64_t{1} << 32;
  ttl = TtlOf(seconds < kWrapped && seconds >= kWrapped - 30 * 24h / 1s ? -1 : seconds);
  return true;
}

}  // namespace leasekv::server::memcached
