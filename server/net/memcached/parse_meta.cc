// Reads the meta commands.

#include "common/base64.h"
#include "server/engine/chosen_version.h"
#include "server/net/memcached/words.h"

namespace leasekv::server::memcached {
namespace {

using Verb = CommandLine::Verb;

constexpr size_t kMaxOpaqueBytes = 31;
constexpr std::string_view kBadToken = "CLIENT_ERROR bad token in command line format";

// These return the error's line, or an empty one.

std::string_view ReadFlag(char letter, std::string_view token, CommandLine& command,
                          std::string& decoded_key) {
  const auto unless = [](bool valid, std::string_view error) { return valid ? "" : error; };
  switch (letter) {
    case 'b': {
      std::optional<std::string> key = DecodeBase64(command.sent_key);
      if (!key) return "CLIENT_ERROR error decoding key";
      command.key = decoded_key = std::move(*key);
      return "";
    }
    case 'C':
      return unless(ReadVersion(token, command), kBadToken);
    case 'D':
      return unless(ReadNumber(token, command.amount), "CLIENT_ERROR invalid numeric delta value");
    case 'E':
      if (!ReadNumber(token, command.chosen_version) || IsChosen(command.chosen_version))
        return kBadToken;
      command.chosen_version |= kChosenVersionBit;
      return "";
    case 'F':
      return unless(ReadNumber(token, command.flags), kBadFormat);
    case 'J':
      return unless(ReadNumber(token, command.first_count),
                    "CLIENT_ERROR invalid numeric initial value");
    case 'M':
      if (token.size() != 1) return "CLIENT_ERROR incorrect length for M token";
      command.mode = static_cast<CommandLine::Mode>(token[0]);
      return "";
    case 'N':
      return unless(ReadExpiry(token, command.create_ttl), kBadToken);
    case 'O':
      command.opaque = token;
      return "";
    case 'R':
      return unless(ReadExpiry(token, command.refill_ttl), kBadToken);
    case 'T':
      return unless(ReadExpiry(token, command.ttl), kBadToken);
    default:
      return unless(std::string_view("cfhklqstuvxILP").find(letter) != std::string_view::npos,
                    "CLIENT_ERROR invalid flag");
  }
}

std::string_view CheckMode(CommandLine& command) {
  const char mode = command.mode;
  if (command.verb == Verb::kStore &&
      std::string_view("SERAP").find(mode) == std::string_view::npos) {
    return "CLIENT_ERROR invalid mode for ms M token";
  }
  if (command.verb != Verb::kCount) return "";
  const bool up = !command.Has('M') || mode == 'I' || mode == '+';
  command.mode = up ? CommandLine::kUp : CommandLine::kDown;
  return up || mode == 'D' || mode == '-' ? "" : "CLIENT_ERROR invalid mode for ma M token";
}

std::string_view ReadFlags(Words flags, CommandLine& command, std::string& decoded_key) {
  for (const std::string_view flag : flags) {
    const std::string_view error = command.Has(flag[0])
                                       ? "CLIENT_ERROR duplicate flag"
                                       : ReadFlag(flag[0], flag.substr(1), command, decoded_key);
    if (!error.empty()) {
      const bool terse = command.verb == Verb::kDelete || command.verb == Verb::kCount;
      return terse ? "CLIENT_ERROR invalid or duplicate flag" : error;
    }
    command.letters += flag[0];
  }
  if (const std::string_view error = CheckMode(command); !error.empty()) return error;
  return command.opaque.size() > kMaxOpaqueBytes ? "CLIENT_ERROR opaque token too long" : "";
}

Verb VerbOf(std::string_view name) {
  if (name == "mg") return Verb::kGet;
  if (name == "ms") return Verb::kStore;
  if (name == "md") return Verb::kDelete;
  return name == "ma" ? Verb::kCount : Verb::kDebug;
}

}  // namespace

CommandLine ParseMeta(std::string_view name, Words words, std::string& decoded_key) {
  const Verb verb = VerbOf(name);
  if (words.empty()) return Reply(verb == Verb::kDebug ? kBadFormat : "ERROR");
  if (words[0].size() > kMaxKeyBytes) return Reply(kBadFormat);
  if (words.size() > kMaxWords) {
    return Reply(verb == Verb::kGet ? "CLIENT_ERROR options flags are too long"
                                    : "CLIENT_ERROR options flags too long");
  }
  CommandLine command{.verb = verb, .meta = true, .key = words[0], .sent_key = words[0]};
  Words flags = words.subspan(1);
  if (verb == Verb::kStore) {
    if (flags.empty() || !ReadDataBytes(flags[0], command)) return Reply(kBadFormat);
    flags = flags.subspan(1);
  }
  if (verb == Verb::kDebug) flags = flags.first(!flags.empty() && flags[0] == "b" ? 1 : 0);
  const std::string_view error = ReadFlags(flags, command, decoded_key);
  return error.empty() ? command : CommandLine{.reply = error, .data_bytes = command.data_bytes};
}

}  // namespace leasekv::server::memcached
