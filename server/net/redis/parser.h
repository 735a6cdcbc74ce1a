#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/units.h"

namespace leasekv::server::redis {

using Arguments = std::span<const std::string_view>;  // The first is the command's name.

inline constexpr size_t kMaxValueBytes = 64 * kMiB;  // A command is held whole before it runs.
inline constexpr size_t kMaxCommandBytes = kMaxValueBytes + 64 * kKiB;
inline constexpr size_t kMaxLineBytes = 64 * kKiB;

// Takes a whole command off `input`, and gives its name and its first argument, if it has one. It
// is for looking ahead, so it checks no more than it must.
std::optional<std::array<std::string_view, 2>> SkimCommand(std::string_view& input);

// Splits a client's bytes into commands: arrays of strings, or lines of words.
class Parser {
 public:
  enum class Result {
    kNeedMore,
    kCommand,
    kTooLarge,  // The rest of that command will be skipped.
    kBroken,    // Nothing more can be read.
  };

  // Takes what it can off the front of `input`. A stranger, who has yet to log in, may send little.
  Result Parse(std::string_view& input, bool is_stranger);

  // They last until the next Parse, unless the input moves first.
  Arguments arguments() const { return arguments_; }
  const std::string& error() const { return error_; }  // After kBroken.

  bool is_within_command() const { return arguments_left_ > 0; }
  // What it has copied of the present command.
  size_t heap_bytes() const {
    return is_copying_ ? command_bytes_ - std::max<int64_t>(bytes_left_, 0) : 0;
  }

 private:
  // Drops the present command. If that is not whole yet, the rest of it is skipped.
  void Discard();
  Result Fail(std::string why);
  Result ParseInline(std::string_view& input);
  Result ParseCount(std::string_view& input, bool is_stranger);
  Result ParseArguments(std::string_view& input, bool is_stranger);
  Result ParseLength(std::string_view& input, bool is_stranger);
  void CopyArguments();

  std::vector<std::string_view> arguments_;  // They refer to the input, or else to `copies_`.
  std::vector<std::string> copies_;          // Of a command that has not come all at once.
  int64_t arguments_left_ = 0;
  int64_t bytes_left_ = -1;  // Of the present argument. Negative until its length has been read.
  size_t command_bytes_ = 0;
  bool is_copying_ = false;
  bool is_skipping_ = false;
  std::string error_;
};

}  // namespace leasekv::server::redis
