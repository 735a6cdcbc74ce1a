#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "common/units.h"
#include "proto/command.h"

namespace leasekv::server::memcached {

inline constexpr size_t kMaxKeyBytes = 250;
inline constexpr size_t kMaxItemBytes = 64 * kMiB;  // A member holds one on the heap to forward it.
// Clients choose their commands by the number, so it is that of the protocol.
inline constexpr std::string_view kVersionLine = "VERSION 1.6.18-leasekv";
inline constexpr std::string_view kVersionName = kVersionLine.substr(kVersionLine.find(' ') + 1);
inline constexpr uint32_t kOnlyClass = 1;  // The slab class of every item.
inline constexpr std::string_view kBadFormat = "CLIENT_ERROR bad command line format";

// One line of memcached's protocol. A classic command is held as the meta command that it equals,
// and differs only in its replies.
struct CommandLine {
  enum class Verb {
    kReply,  // The answer is `reply`, whatever is stored.
    kGetKeys,
    kGet,
    kStore,
    kDelete,
    kCount,
    kDebug,
    kFlush,
    kStats,
    kMetadump,
    kCachedump,
    kQuit,
  };

  // The letters of the M flag.
  enum Mode : char {
    kSet = 'S',
    kAdd = 'E',
    kReplace = 'R',
    kAppend = 'A',
    kPrepend = 'P',
    kUp = 'I',
    kDown = 'D'
  };

  bool Has(char letter) const { return letters.find(letter) != std::string::npos; }
  bool extends() const { return mode == kAppend || mode == kPrepend; }
  bool dumps() const { return verb == Verb::kMetadump || verb == Verb::kCachedump; }

  Verb verb = Verb::kReply;
  bool meta = false;
  bool noreply = false;  // Unlike the q flag, it hides errors too.
  std::string_view reply;

  std::string_view key;       // For kGetKeys, the rest of the line. For kStats, the group.
  std::string_view sent_key;  // As it came, perhaps in base64.
  std::string letters;        // Of the flags, in order.
  std::string_view opaque;

  Mode mode = kSet;
  uint32_t flags = 0;
  std::optional<uint32_t> data_bytes;  // Of the block that follows the line.
  std::optional<uint64_t> version;
  uint64_t chosen_version = 0;  // From the E flag, as it is stored. Zero for none.
  uint64_t amount = 1;          // For a dump, the most keys, or zero for all.
  uint64_t first_count = 0;

  // Zero is never, and less is already.
  Duration ttl{0};
  Duration create_ttl{0};
  Duration refill_ttl{0};
};

// `line` has no line end. The result refers to it, and perhaps to `decoded_key`.
CommandLine Parse(std::string_view line, std::string& decoded_key);

// What the line asks of the engine. The result refers to `modifiers`, and lacks a store's value.
// Requires a verb other than kReply, kQuit and the dumps.
proto::Command Translate(const CommandLine& line, proto::Modifiers& modifiers);

// Takes the next word off `text`, or gives an empty one.
inline std::string_view TakeWord(std::string_view& text) {
  text.remove_prefix(std::min(text.find_first_not_of(' '), text.size()));
  const std::string_view word = text.substr(0, text.find(' '));
  text.remove_prefix(word.size());
  return word;
}

}  // namespace leasekv::server::memcached
