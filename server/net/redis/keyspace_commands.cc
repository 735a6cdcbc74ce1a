// The commands on all the keys of a database.

#include "server/net/redis/commands.h"
#include "server/net/redis/glob.h"
#include "server/net/redis/listing.h"

namespace leasekv::server::redis {
namespace {

constexpr size_t kMaxPatternBytes = 4 * proto::kMaxKeyBytes;
constexpr int kMostPagesPerScan = 64;

// The names that match a pattern, gathered for a reply that must begin with their number.
class Matches {
 public:
  Matches(Session& session, std::string_view pattern)
      : session_(session), pattern_(pattern), text_(session.settings.protocol) {}

  Status AddPage(const Listing& listing) {
    if (listing.has_restarted()) {
      text_.Consume(text_.kept().size());
      count_ = 0;
    }
    for (const std::string_view name : listing.names()) {
      // In Redis, "**" does not match the empty key.
      if ((name.empty() && pattern_.size() > 1) || !MatchesGlob(pattern_, name)) continue;
      text_.Bulk(name);
      ++count_;
    }
    session_.gathered_bytes = text_.heap_bytes();
    if (text_.heap_bytes() <= kMaxValueBytes) return {};
    return Error(Code::kNoRoom, "the keys take over ", FormatSize(kMaxValueBytes), "; use SCAN");
  }

  int64_t count() const { return count_; }

  void Write() const {
    session_.out.Array(count_);
    session_.out.Raw(text_.kept());
  }

 private:
  Session& session_;
  const std::string_view pattern_;
  Writer text_;
  int64_t count_ = 0;
};

Status CheckPattern(std::string_view pattern) {
  if (pattern.size() <= kMaxPatternBytes) return {};
  return Refuse("the pattern has ", pattern.size(), " bytes, and the limit is ", kMaxPatternBytes);
}

struct ScanOptions {
  uint64_t cursor = 0;
  std::string_view pattern = "*";
  int64_t count = 10;
  bool wants_strings = true;
};

Result<ScanOptions> ParseScan(Arguments arguments) {
  constexpr std::array<std::string_view, 5> kOtherTypes = {"list", "set", "zset", "hash", "stream"};
  ScanOptions options;
  const std::string_view cursor = arguments[1];
  if (const auto [end, error] = std::from_chars(cursor.begin(), cursor.end(), options.cursor);
      error != std::errc() || end != cursor.end())
    return Refuse("invalid cursor");
  for (size_t i = 2; i < arguments.size(); i += 2) {
    if (i + 1 == arguments.size()) return SyntaxError();
    const std::string_view value = arguments[i + 1];
    if (IsWord(arguments[i], "count")) {
      LEASEKV_ASSIGN_OR_RETURN(options.count, IntegerArgument(value));
      if (options.count < 1) return SyntaxError();
    } else if (IsWord(arguments[i], "match")) {
      LEASEKV_RETURN_IF_ERROR(CheckPattern(options.pattern = value));
    } else if (IsWord(arguments[i], "type")) {
      options.wants_strings = IsWord(value, "string");
      if (!options.wants_strings &&
          std::ranges::none_of(kOtherTypes, std::bind_front(IsWord, value)))
        return Refuse("unknown type name '", value.substr(0, proto::kMaxKeyBytes), "'");
    } else {
      return SyntaxError();
    }
  }
  return options;
}

Task FlushDatabases(Arguments arguments, proto::Databases databases, Session& session) {
  if (arguments.size() > 2 ||
      (arguments.size() == 2 && !IsWord(arguments[1], "sync") && !IsWord(arguments[1], "async")))
    co_return SyntaxError();
  const proto::Modifiers modifiers{.databases = databases.bits()};
  const proto::Command command{.op = proto::Op::kFlush, .modifiers = &modifiers};
  const Outcome& outcome = co_await session.Ask(command);
  if (outcome.status.ok()) session.out.Ok();
  co_return outcome.status;
}

}  // namespace

Task Scan(Arguments arguments, Session& session) {
  const Result<ScanOptions> options = ParseScan(arguments);
  if (!options.ok()) co_return options.status();
  Listing listing(session, LiteralStartOf(options->pattern));
  listing.GoOnFrom(options->cursor);
  Matches matches(session, options->pattern);
  uint64_t cursor = 0;
  for (int pages = 1; options->wants_strings; ++pages) {
    const auto wanted = std::clamp<int64_t>(options->count - matches.count(), 1, INT32_MAX);
    LEASEKV_CO_RETURN_IF_ERROR(co_await listing.NextPage(wanted));
    LEASEKV_CO_RETURN_IF_ERROR(matches.AddPage(listing));
    if (!listing.done() && matches.count() < options->count && pages < kMostPagesPerScan) continue;
    cursor = listing.Cursor();
    if (listing.done() || cursor != options->cursor) break;
  }
  session.out.Array(2);
  session.out.Bulk(std::to_string(cursor));
  matches.Write();
  co_return Status();
}

Task Keys(Arguments arguments, Session& session) {
  LEASEKV_CO_RETURN_IF_ERROR(CheckPattern(arguments[1]));
  Listing listing(session, LiteralStartOf(arguments[1]));
  Matches matches(session, arguments[1]);
  while (!listing.done()) {
    LEASEKV_CO_RETURN_IF_ERROR(co_await listing.NextPage(0));
    LEASEKV_CO_RETURN_IF_ERROR(matches.AddPage(listing));
    if (session.heap.is_large()) co_await session.AwaitMemory();
  }
  matches.Write();
  co_return Status();
}

Task RandomKey(Arguments /*arguments*/, Session& session) {
  for (const bool is_from_the_start : {false, true}) {
    Listing listing(session, "");
    if (!is_from_the_start) listing.JumpAnywhere();
    while (!listing.done()) {
      LEASEKV_CO_RETURN_IF_ERROR(co_await listing.NextPage(1));
      const std::span<const std::string_view> names = listing.names();
      if (names.empty()) continue;
      session.out.Bulk(names[session.service.engine.Now().time_since_epoch() / 1us % names.size()]);
      co_return Status();
    }
  }
  session.out.Null();
  co_return Status();
}

Task DatabaseSize(Arguments /*arguments*/, Session& session) {
  Engine& engine = session.service.engine;
  uint64_t count = 0;
  if (engine.has_every_key_in_memory()) {
    count = engine.CountRecords()[session.settings.database];
  } else {
    for (Listing listing(session, ""); !listing.done();) {
      LEASEKV_CO_RETURN_IF_ERROR(co_await listing.NextPage(0));
      count = (listing.has_restarted() ? 0 : count) + listing.names().size();
    }
  }
  session.out.Integer(static_cast<int64_t>(count));
  co_return Status();
}

Task FlushDatabase(Arguments arguments, Session& session) {
  return FlushDatabases(arguments, proto::Databases::Only(session.settings.database), session);
}

Task FlushAll(Arguments arguments, Session& session) {
  return FlushDatabases(arguments, proto::Databases::All(), session);
}

}  // namespace leasekv::server::redis
