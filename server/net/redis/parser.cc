#include "server/net/redis/parser.h"

#include <charconv>

#include "common/text.h"
#include "server/engine/numbers.h"

namespace leasekv::server::redis {
namespace {

using Parsed = Parser::Result;

constexpr int64_t kLongestArgument = 512 * kMiB;  // Past this, Redis does not read on either.
constexpr int64_t kMostArgumentsOfStranger = 10;
constexpr int64_t kLongestArgumentOfStranger = 16 * kKiB;
constexpr size_t kBytesPerArgument = 64;  // What it takes to keep one, beside its text.
constexpr size_t kArgumentsKept = 1024;

bool IsBlank(char byte) { return byte == ' ' || (byte >= '\t' && byte <= '\r'); }

// Takes a line such as "$12\r\n", and gives what lies between its first byte and its end.
std::optional<std::string_view> TakeNumberLine(std::string_view& input) {
  const size_t end = input.find('\r');
  if (end == std::string_view::npos || end + 2 > input.size()) return std::nullopt;
  const std::string_view digits = end == 0 ? "" : input.substr(1, end - 1);
  input.remove_prefix(end + 2);
  return digits;
}

// The same in one pass, for the usual line: a few digits, of which the first is no needless zero.
// Otherwise it takes nothing, and gives -1.
int64_t TakeShortNumber(std::string_view& input, char type) {
  constexpr size_t kMostDigits = 8;
  if (input.size() < 4 || input[0] != type) return -1;
  int64_t number = 0;
  size_t end = 1;
  for (; end <= kMostDigits && end + 2 < input.size() && input[end] >= '0' && input[end] <= '9';
       ++end)
    number = 10 * number + (input[end] - '0');
  if (end == 1 || input[end] != '\r' || (input[1] == '0' && end > 2)) return -1;
  input.remove_prefix(end + 2);
  return number;
}

// Takes what follows a backslash between double quotes.
char TakeEscape(std::string_view& text) {
  uint8_t byte = 0;
  if (text.size() >= 3 && text[0] == 'x' &&
      std::from_chars(&text[1], &text[1] + 2, byte, 16).ptr == &text[1] + 2) {
    text.remove_prefix(3);
    return static_cast<char>(byte);
  }
  const char letter = text.front();
  text.remove_prefix(1);
  const size_t place = std::string_view("nrtba").find(letter);
  return place == std::string_view::npos ? letter : "\n\r\t\b\a"[place];
}

// Gives nothing if a quote is left open.
std::optional<std::string> TakeInlineWord(std::string_view& text) {
  std::string word;
  char quote = 0;
  while (!text.empty() && (quote != 0 || !IsBlank(text.front()))) {
    const char byte = text.front();
    text.remove_prefix(1);
    if (quote == 0 && (byte == '"' || byte == '\'')) {
      quote = byte;
    } else if (quote != 0 && byte == quote) {
      return text.empty() || IsBlank(text.front()) ? std::optional(word) : std::nullopt;
    } else if (byte == '\\' && !text.empty() &&
               (quote == '"' || (quote == '\'' && text.front() == '\''))) {
      word += TakeEscape(text);
    } else {
      word += byte;
    }
  }
  return quote == 0 ? std::optional(word) : std::nullopt;
}

}  // namespace

std::optional<std::array<std::string_view, 2>> SkimCommand(std::string_view& input) {
  std::array<std::string_view, 2> words;
  const int64_t count = TakeShortNumber(input, '*');
  for (int64_t i = 0; i < count; ++i) {
    const int64_t size = TakeShortNumber(input, '$');
    if (size < 0 || std::cmp_greater(size + 2, input.size())) return std::nullopt;
    if (i < 2) words[i] = input.substr(0, size);
    input.remove_prefix(size + 2);
  }
  return count > 0 ? std::optional(words) : std::nullopt;
}

Parsed Parser::Parse(std::string_view& input, bool is_stranger) {
  // An empty command gets no reply, and nor does the rest of one that has been refused.
  Parsed result = Parsed::kCommand;
  do {
    if (!is_within_command()) {
      Discard();
      if (input.empty()) return Parsed::kNeedMore;
      result = input.front() == '*' ? ParseCount(input, is_stranger) : ParseInline(input);
    }
    if (result == Parsed::kCommand) result = ParseArguments(input, is_stranger);
  } while (result == Parsed::kCommand && arguments_.empty());
  return result;
}

void Parser::Discard() {
  is_skipping_ = is_within_command();
  is_copying_ = false;
  command_bytes_ = 0;
  arguments_.clear();
  if (arguments_.capacity() > kArgumentsKept) arguments_.shrink_to_fit();
  if (!copies_.empty()) copies_ = std::vector<std::string>();
}

Parsed Parser::Fail(std::string why) {
  error_ = std::move(why);
  return Parsed::kBroken;
}

Parsed Parser::ParseInline(std::string_view& input) {
  const size_t end = input.find('\n');
  if (end == std::string_view::npos)
    return input.size() < kMaxLineBytes ? Parsed::kNeedMore : Fail("too big inline request");
  std::string_view line = input.substr(0, end);
  input.remove_prefix(end + 1);
  while (!line.empty()) {
    if (IsBlank(line.front())) {
      line.remove_prefix(1);
    } else if (std::optional<std::string> word = TakeInlineWord(line)) {
      command_bytes_ += kBytesPerArgument + copies_.emplace_back(std::move(*word)).size();
    } else {
      return Fail("unbalanced quotes in request");
    }
  }
  is_copying_ = true;
  return Parsed::kCommand;
}

Parsed Parser::ParseCount(std::string_view& input, bool is_stranger) {
  std::optional<int64_t> count = TakeShortNumber(input, '*');
  if (count < 0) {
    const std::optional<std::string_view> digits = TakeNumberLine(input);
    if (!digits)
      return input.size() < kMaxLineBytes ? Parsed::kNeedMore : Fail("too big mbulk count string");
    count = ParseInteger(*digits);
  }
  if (!count || *count > INT32_MAX) return Fail("invalid multibulk length");
  if (is_stranger && *count > kMostArgumentsOfStranger)
    return Fail("unauthenticated multibulk length");
  arguments_left_ = std::max<int64_t>(*count, 0);
  return Parsed::kCommand;
}

Parsed Parser::ParseLength(std::string_view& input, bool is_stranger) {
  bytes_left_ = TakeShortNumber(input, '$');
  if (bytes_left_ < 0) {
    const std::string_view first = input.substr(0, 1);
    const std::optional<std::string_view> digits = TakeNumberLine(input);
    if (!digits)
      return input.size() < kMaxLineBytes ? Parsed::kNeedMore : Fail("too big bulk count string");
    if (first != "$") return Fail(StrCat("expected '$', got '", first, "'"));
    bytes_left_ = ParseInteger(*digits).value_or(-1);
  }
  if (bytes_left_ < 0 || bytes_left_ > kLongestArgument) return Fail("invalid bulk length");
  if (is_stranger && bytes_left_ > kLongestArgumentOfStranger)
    return Fail("unauthenticated bulk length");
  if (is_skipping_) return Parsed::kCommand;
  command_bytes_ += kBytesPerArgument + bytes_left_;
  if (std::cmp_greater(bytes_left_, kMaxValueBytes) || command_bytes_ > kMaxCommandBytes) {
    Discard();
    return Parsed::kTooLarge;
  }
  if (std::cmp_greater(bytes_left_ + 2, input.size())) CopyArguments();
  if (is_copying_) copies_.emplace_back().reserve(bytes_left_);
  return Parsed::kCommand;
}

Parsed Parser::ParseArguments(std::string_view& input, bool is_stranger) {
  for (; arguments_left_ > 0; --arguments_left_, bytes_left_ = -1) {
    if (bytes_left_ < 0) {
      const Parsed result = ParseLength(input, is_stranger);
      if (result == Parsed::kNeedMore) CopyArguments();
      if (result != Parsed::kCommand) return result;
    }
    const std::string_view part = input.substr(0, bytes_left_);
    input.remove_prefix(part.size());
    bytes_left_ -= static_cast<int64_t>(part.size());
    if (is_copying_) {
      copies_.back() += part;
    } else if (!is_skipping_) {
      arguments_.push_back(part);
    }
    if (bytes_left_ > 0 || input.size() < 2) return Parsed::kNeedMore;
    if (!input.starts_with("\r\n")) return Fail("invalid CRLF in request");
    input.remove_prefix(2);
  }
  if (is_copying_) arguments_.assign(copies_.begin(), copies_.end());
  return Parsed::kCommand;
}

// Reading on moves the input.
void Parser::CopyArguments() {
  if (is_copying_ || is_skipping_) return;
  copies_.assign(arguments_.begin(), arguments_.end());
  arguments_.clear();
  is_copying_ = true;
}

}  // namespace leasekv::server::redis
