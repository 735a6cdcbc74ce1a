// What clients send to the Redis port.

#include "server/engine/numbers.h"
#include "server/net/redis/resp_codec.h"
#include "tests/fuzz/conversation.h"

namespace leasekv::fuzz {
namespace {

using server::redis::CommandInfo;

constexpr char kTlsHandshake = 0x16;

// The first four serve as keys.
// clang-format off
constexpr auto kRedisWords = std::to_array<std::string_view>({
    "a", "b", "{a}c", "",
    "0", "1", "2", "3", "-1", "15", "100", "70000", "1.5", "1e4000", "4102444800", "4102444800000",
    "9223372036854775807", "-9223372036854775808", "*", "[a-", "*?*\\",
    "nx", "xx", "gt", "lt", "get", "ex", "px", "exat", "pxat", "keepttl", "persist",
    "match", "count", "type", "string", "async", "flush", "info", "list", "getkeys", "mset",
    "auth", "default", kUserToken, kAdminToken, "id", "setname", "getname", "setinfo", "lib-name",
    "tracking", "on", "off", "optin", "optout", "caching", "yes", "no"});
// clang-format on

// Takes one reply off `bytes`, and returns false if that is cut short.
bool TakeReply(std::string_view& bytes) {
  const size_t end = bytes.find("\r\n");
  if (end == std::string_view::npos) return false;
  Require(end > 0 && bytes.find_first_of("\r\n") == end, "a reply's line is one line");
  const char type = bytes.front();
  const std::string_view text = bytes.substr(1, end - 1);
  bytes.remove_prefix(end + 2);
  if (type == '+' || type == '-' || (type == '_' && text.empty())) return true;
  const std::optional<int64_t> number = server::ParseInteger(text);
  if ((type == ':' && number) || ((type == '$' || type == '*') && number == -1)) return true;
  const int64_t size = number.value_or(-1);
  Require(size >= 0, "a reply has a size");
  if (type == '$' || type == '=') {
    if (bytes.size() < static_cast<size_t>(size) + 2) return false;
    Require(bytes.substr(size, 2) == "\r\n", "a string is as long as it says");
    bytes.remove_prefix(size + 2);
    return true;
  }
  Require(type == '*' || type == '~' || type == '>' || type == '%', "a reply has a type");
  for (int64_t left = type == '%' ? 2 * size : size; left > 0; --left) {
    if (!TakeReply(bytes)) return false;
  }
  return true;
}

// The first byte of each whole reply, without the pushes.
std::string TypesOfReplies(std::string_view bytes) {
  std::string types;
  while (!bytes.empty()) {
    const char type = bytes.front();
    if (!TakeReply(bytes)) break;
    if (type != '>') types += type;
  }
  return types;
}

// `talk` gets a connection. What that has held must be given back when it ends.
void OnRedisPort(FuzzedDataProvider& input, const std::function<void(Conversation&)>& talk) {
  Rig rig(kServerMemory);
  rig.clock().SleepFor(proto::kTrustTerm);
  server::Service& service = rig.service();
  const bool must_log_in = ChooseTokens(input, rig);
  {
    Conversation conversation(rig, [&service](Fd socket) {
      return std::make_unique<server::redis::RespCodec>(service, std::move(socket), "client");
    });
    talk(conversation);
    const std::string& sent = conversation.sent();
    const std::string types =
        sent.starts_with(kTlsHandshake) ? "" : TypesOfReplies(conversation.replies());
    // Between quotes, a token can be spelt in other ways.
    const bool may_have_token = sent.find(kUserToken) != std::string::npos ||
                                sent.find(kAdminToken) != std::string::npos ||
                                sent.find_first_of("\"'") != std::string::npos;
    if (must_log_in && !may_have_token) {
      RequireThatNothingRan(rig);
      Require(types.find_first_not_of("+-") == std::string::npos, "a stranger is told nothing");
    }
  }
  Require(service.redis_heap.budget.used() + service.tracked_keys.used() +
                      service.guarded_keys.used() ==
                  0 &&
              !service.redis_heap.is_overdrawn,
          "a connection gives back its shares");
  RequireHealth(rig);
}

std::string DrawWord(FuzzedDataProvider& input, bool is_key) {
  const auto choice = input.ConsumeIntegral<uint8_t>();
  if (choice >= 250) return std::string(input.PickValueInArray({1020, 1025, 17'000}), 'w');
  if (choice >= 240) return input.ConsumeRandomLengthString(8);
  return std::string(kRedisWords[choice % (is_key ? 4 : kRedisWords.size())]);
}

// Most have as many words as they need, or few would get past that check.
std::string DrawCommand(FuzzedDataProvider& input, const CommandInfo& info) {
  const auto choice = input.ConsumeIntegral<uint8_t>();
  int words = std::abs(info.arity) + (info.arity < 0 ? choice % 5 : 0);
  if (choice >= 250) words = choice - 249;
  std::string bytes = StrCat("*", words, "\r\n");
  for (int i = 0; i < words; ++i) {
    const bool is_key = info.keys.first > 0 && (i <= info.keys.last || info.keys.last < 0) &&
                        (i - 1) % info.keys.step == 0;
    const std::string word = i == 0 ? std::string(info.name) : DrawWord(input, is_key);
    bytes += StrCat("$", word.size(), "\r\n", word, "\r\n");
  }
  return bytes;
}

}  // namespace

// With a token, the input also reaches the login and TLS.
void Redis(FuzzedDataProvider& input) {
  OnRedisPort(input, [&input](Conversation& talk) {
    while (input.remaining_bytes() > 0) talk.Say(DrawPiece(input));
  });
}

void RedisCommands(FuzzedDataProvider& input) {
  OnRedisPort(input, [&input](Conversation& talk) {
    const std::span<const CommandInfo> all = server::redis::AllCommands();
    size_t commands = 0;
    std::string pipeline;
    while (input.remaining_bytes() > 0) {
      const auto choice = input.ConsumeIntegral<uint8_t>();
      const CommandInfo& info = all[choice % all.size()];
      if (info.name == "quit") continue;
      pipeline += DrawCommand(input, info);
      ++commands;
      if (choice < 128 || pipeline.size() > 32 * kKiB) talk.Say(std::exchange(pipeline, ""));
    }
    // A transaction may wait seconds for memory, and each of these passes up to one.
    talk.Say(pipeline);
    for (size_t left = 3 * commands; left > 0 && TypesOfReplies(talk.replies()).size() < commands;
         --left)
      talk.Say("");
    const bool was_cut_off =
        talk.replies().find("-ERR Protocol error: unauth") != std::string::npos;
    Require(was_cut_off || TypesOfReplies(talk.replies()).size() == commands,
            "each command has one reply");
  });
}

}  // namespace leasekv::fuzz
