// The Redis port's parser alone, which is much faster than the port.

#include "server/net/redis/parser.h"
#include "tests/fuzz/targets.h"

namespace leasekv::fuzz {
namespace {

using server::redis::Parser;

// Each command's words, or why it was refused, when `bytes` arrive `step` at a time.
std::vector<std::vector<std::string>> ParseInSteps(std::string_view bytes, size_t step,
                                                   bool is_stranger) {
  std::vector<std::vector<std::string>> results;
  Parser parser;
  std::string unread;
  for (size_t at = 0; at < bytes.size(); at += step) {
    unread += bytes.substr(at, step);
    // An allocation of its own and of its exact size, so that reading past or after it shows.
    const std::vector<char> buffer(unread.begin(), unread.end());
    std::string_view input(buffer.data(), buffer.size());
    for (Parser::Result result = parser.Parse(input, is_stranger);
         result != Parser::Result::kNeedMore; result = parser.Parse(input, is_stranger)) {
      if (result == Parser::Result::kBroken) {
        results.push_back({parser.error()});
        return results;
      }
      Require(parser.arguments().empty() == (result == Parser::Result::kTooLarge),
              "a command has a name, unless it is refused");
      results.emplace_back(parser.arguments().begin(), parser.arguments().end());
    }
    Require(parser.heap_bytes() <= server::redis::kMaxCommandBytes,
            "a command is within its limit");
    unread = input;
  }
  return results;
}

}  // namespace

void RedisParser(FuzzedDataProvider& input) {
  const bool is_stranger = input.ConsumeBool();
  const auto step = input.ConsumeIntegralInRange<size_t>(1, 32);
  // A longer line is refused only if its end has yet to arrive.
  const std::string bytes = input.ConsumeBytesAsString(server::redis::kMaxLineBytes - 1);
  Require(ParseInSteps(bytes, step, is_stranger) == ParseInSteps(bytes, bytes.size(), is_stranger),
          "the commands are the same wherever the input is cut");
}

}  // namespace leasekv::fuzz
