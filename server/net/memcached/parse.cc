// Reads the classic commands. Clients match on the texts of errors, so those are memcached's.

#include "server/net/memcached/words.h"

namespace leasekv::server::memcached {
namespace {

using Verb = CommandLine::Verb;

constexpr std::string_view kUnknown = "ERROR";
constexpr std::string_view kBadExpiry = "CLIENT_ERROR invalid exptime argument";

CommandLine ParseGetKeys(std::string_view name, std::string_view rest) {
  CommandLine command{.verb = Verb::kGetKeys, .letters = name.ends_with('s') ? "vc" : "v"};
  std::string_view keys = rest;
  const std::string_view first = TakeWord(rest);
  if (first.empty()) return Reply(kUnknown);
  if (name.starts_with("gat")) {
    if (!ReadExpiry(first, command.ttl)) return Reply(kBadExpiry);
    command.letters += 'T';
    keys = rest;
  }
  command.key = keys;
  while (keys.size() > kMaxKeyBytes) {
    if (TakeWord(keys).size() > kMaxKeyBytes) return Reply(kBadFormat);
  }
  return command;
}

template <CommandLine::Mode kMode, bool kCompares = false>
CommandLine ParseStore(Words words) {
  CommandLine command{.verb = Verb::kStore, .key = words[0], .mode = kMode};
  const bool valid = ReadNumber(words[1], command.flags) && ReadExpiry(words[2], command.ttl) &&
                     ReadDataBytes(words[3], command) &&
                     (!kCompares || ReadVersion(words[4], command));
  return valid ? command : Reply(kBadFormat);
}

CommandLine ParseDelete(Words words) {
  const bool noreply = words.size() > 1 && words.back() == "noreply";
  const Words hold = words.subspan(1, words.size() - (noreply ? 2 : 1));
  if (hold.empty() || (hold.size() == 1 && hold[0] == "0"))
    return {.verb = Verb::kDelete, .key = words[0]};
  return Reply("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]");
}

template <CommandLine::Mode kMode>
CommandLine ParseCount(Words words) {
  CommandLine command{.verb = Verb::kCount, .key = words[0], .mode = kMode};
  return ReadNumber(words[1], command.amount)
             ? command
             : Reply("CLIENT_ERROR invalid numeric delta argument");
}

CommandLine ParseTouch(Words words) {
  CommandLine command{.verb = Verb::kGet, .key = words[0], .letters = "T"};
  return ReadExpiry(words[1], command.ttl) ? command : Reply(kBadExpiry);
}

CommandLine ParseFlush(Words words) {
  CommandLine command{.verb = Verb::kFlush};
  const bool at_once = words.empty() || (words.size() == 1 && words[0] == "noreply");
  return at_once || ReadExpiry(words[0], command.ttl) ? command : Reply(kBadExpiry);
}

CommandLine ParseVerbosity(Words words) {
  uint32_t level = 0;
  return Reply(ReadNumber(words[0], level) ? "OK" : kBadFormat);
}

constexpr uint32_t kSlabClasses = 64;

// The word after "metadump" is "all", "hash", or slab classes with commas between them.
CommandLine ParseCrawler(Words words) {
  if (words.size() != 2 || words[0] != "metadump") return Reply(kUnknown);
  CommandLine dump{.verb = Verb::kMetadump, .amount = 0};
  if (words[1] == "all" || words[1] == "hash") return dump;
  bool has_items = false;
  for (std::string_view rest = words[1]; !rest.empty();) {
    const std::string_view word = rest.substr(0, rest.find(','));
    rest.remove_prefix(std::min(word.size() + 1, rest.size()));
    uint32_t number = 0;
    if (!ReadNumber(word, number) || number == 0 || number >= kSlabClasses)
      return Reply("BADCLASS invalid class id");
    has_items |= number == kOnlyClass;
  }
  return has_items ? dump : Reply("END");
}

// The words are a slab class and the most keys.
CommandLine ParseCachedump(Words words) {
  if (words.size() < 2) return Reply("CLIENT_ERROR bad command line");
  CommandLine dump{.verb = Verb::kCachedump};
  uint32_t number = 0;
  if (!ReadNumber(words[0], number) || !ReadNumber(words[1], dump.amount)) return Reply(kBadFormat);
  if (number >= kSlabClasses) return Reply("CLIENT_ERROR Illegal slab id");
  return number == kOnlyClass ? dump : Reply("END");
}

// The commands that take "noreply" as their last word.
struct Form {
  std::string_view name;
  bool has_key;
  size_t least_words;
  size_t most_words;
  CommandLine (*parse)(Words);
};
constexpr std::array kForms = {
    Form{"set", true, 4, 5, ParseStore<CommandLine::kSet>},
    Form{"add", true, 4, 5, ParseStore<CommandLine::kAdd>},
    Form{"replace", true, 4, 5, ParseStore<CommandLine::kReplace>},
    Form{"append", true, 4, 5, ParseStore<CommandLine::kAppend>},
    Form{"prepend", true, 4, 5, ParseStore<CommandLine::kPrepend>},
    Form{"cas", true, 5, 6, ParseStore<CommandLine::kSet, true>},
    Form{"delete", true, 1, 3, ParseDelete},
    Form{"incr", true, 2, 3, ParseCount<CommandLine::kUp>},
    Form{"decr", true, 2, 3, ParseCount<CommandLine::kDown>},
    Form{"touch", true, 2, 3, ParseTouch},
    Form{"flush_all", false, 0, 2, ParseFlush},
    Form{"verbosity", false, 1, 2, ParseVerbosity},
};

CommandLine ParseForm(const Form& form, Words words) {
  if (words.size() < form.least_words || words.size() > form.most_words) return Reply(kUnknown);
  const bool bad_key = form.has_key && words[0].size() > kMaxKeyBytes;
  CommandLine command = bad_key ? Reply(kBadFormat) : form.parse(words);
  command.noreply = words.size() > (form.has_key ? 1 : 0) && words.back() == "noreply";
  return command;
}

}  // namespace

CommandLine Parse(std::string_view line, std::string& decoded_key) {
  const std::string_view name = TakeWord(line);
  if (name == "get" || name == "gets" || name == "gat" || name == "gats")
    return ParseGetKeys(name, line);

  std::array<std::string_view, kMaxWords + 1> all;
  size_t count = 0;
  while (count < all.size() && !(all[count] = TakeWord(line)).empty()) ++count;
  const Words words(all.data(), count);

  for (const Form& form : kForms) {
    if (name == form.name) return ParseForm(form, words);
  }
  if (name == "mg" || name == "ms" || name == "md" || name == "ma" || name == "me") {
    return ParseMeta(name, words, decoded_key);
  }
  if (name == "mn") return Reply("MN");
  if (name == "version") return Reply(kVersionLine);
  if (name == "lru_crawler") return ParseCrawler(words);
  if (name == "stats" && all[0] == "cachedump") return ParseCachedump(words.subspan(1));
  if (name == "stats") return {.verb = Verb::kStats, .key = all[0]};
  if (name == "shutdown") return Reply("ERROR: shutdown not enabled");
  // A web page could otherwise make a browser send commands, as the body of a request.
  if (name == "quit" || (count > 0 && words.back().starts_with("HTTP/")))
    return {.verb = Verb::kQuit};
  return Reply(kUnknown);
}

}  // namespace leasekv::server::memcached
