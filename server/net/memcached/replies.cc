#include "server/net/memcached/replies.h"

#include <charconv>

#include "server/engine/chosen_version.h"
#include "server/net/memcached/stats.h"

namespace leasekv::server::memcached {
namespace {

using Verb = CommandLine::Verb;

template <typename... Parts>
void Write(TcpStream& out, const Parts&... parts) {
  const auto write = [&out]<typename Part>(const Part& part) {
    if constexpr (std::is_integral_v<Part>) {
      std::array<char, 20> digits;
      out.Write({digits.data(), std::to_chars(digits.begin(), digits.end(), part).ptr});
    } else {
      out.Write(part);
    }
  };
  (write(parts), ...);
}

// The TTL where the t flag stands, among the flags that change it.
int64_t TtlSeconds(const CommandLine& command, const proto::Details& details) {
  Duration ttl = details.ttl;
  for (const char letter : std::string_view(command.letters).substr(0, command.letters.find('t'))) {
    if (letter == 'T') ttl = command.ttl;
    if (letter == 'N' && details.created != 0) ttl = command.create_ttl;
  }
  // A TTL's end is stored rounded up to a microsecond.
  return ttl == 0ns ? -1
                    : std::chrono::ceil<std::chrono::seconds>(std::max(ttl - 1us, 0ns)).count();
}

// Empty unless the command has failed, rather than found its condition false.
std::string_view ErrorLine(const CommandLine& command, Code code) {
  if (code == Code::kNoRoom) return "SERVER_ERROR out of memory storing object";
  if (code == kBadDataChunk) return "CLIENT_ERROR bad data chunk";
  if (code == Code::kPermissionDenied) return "CLIENT_ERROR flush_all not allowed";
  if (code != Code::kInvalidArgument) return "";
  return command.verb == Verb::kCount
             ? "CLIENT_ERROR cannot increment or decrement non-numeric value"
             : "SERVER_ERROR object too large for cache";
}

struct Answer {
  std::string_view classic;
  std::string_view meta;
};

Answer AnswerFor(const CommandLine& command, Code code) {
  const bool store = command.verb == Verb::kStore;
  if (code == Code::kVersionMismatch) return {"EXISTS", "EX"};
  if (store && code == Code::kOk) return {"STORED", "HD"};
  if (store && (code == Code::kAlreadyExists || !command.version || command.extends()))
    return {"NOT_STORED", "NS"};
  if (code != Code::kOk) return {"NOT_FOUND", command.verb == Verb::kGet ? "EN" : "NF"};
  return {command.verb == Verb::kDelete ? "DELETED" : "TOUCHED", "HD"};
}

bool WriteClassic(const CommandLine& command, const Outcome& outcome, TcpStream& out) {
  const bool ok = outcome.status.ok();
  if (command.verb == Verb::kGetKeys) {
    if (!ok) return false;
    Write(out, "VALUE ", command.key, " ", outcome.flags, " ", outcome.value().size());
    if (command.Has('c')) Write(out, " ", CasOf(outcome.version));
    out.Write(kLineEnd);
    return true;
  }
  if (command.verb == Verb::kCount && ok) return true;
  Write(out, AnswerFor(command, outcome.status.code()).classic, kLineEnd);
  return false;
}

// The flags that a reply gives back, if they were sent.
std::string_view ReturnedFlags(Verb verb, bool ok) {
  if (verb == Verb::kStore) return "kOcs";
  if (!ok || verb == Verb::kDelete) return "kO";
  return verb == Verb::kCount ? "kOct" : "kOctfhls";
}

bool WriteMeta(const CommandLine& command, const Outcome& outcome, TcpStream& out) {
  const bool ok = outcome.status.ok();
  const bool get = command.verb == Verb::kGet;
  const proto::Details& details = outcome.details;
  if (command.Has('q') && (get ? !ok : ok && details.created == 0)) return false;
  const bool client_has_it = get && command.version == CasOf(outcome.version);
  const bool with_value =
      ok && command.Has('v') && !client_has_it && (get || command.verb == Verb::kCount);
  with_value ? Write(out, "VA ", details.value_size)
             : out.Write(AnswerFor(command, outcome.status.code()).meta);

  const auto marked = [&](uint8_t mark) { return (details.marks & mark) != 0; };
  for (const char letter : command.letters) {
    if (ReturnedFlags(command.verb, ok).find(letter) == std::string_view::npos) continue;
    Write(out, " ", std::string_view(&letter, 1));
    if (letter == 'k') Write(out, command.sent_key, command.Has('b') ? " b" : "");
    if (letter == 'O') Write(out, command.opaque);
    if (letter == 'c') Write(out, CasOf(outcome.version));
    if (letter == 't') Write(out, TtlSeconds(command, details));
    if (letter == 'f') Write(out, outcome.flags);
    if (letter == 'h') Write(out, marked(proto::kFetched) ? "1" : "0");
    if (letter == 'l') Write(out, details.idle / 1s);
    if (letter == 's') Write(out, ok ? details.value_size : command.data_bytes.value_or(0));
  }
  if (get)
    Write(out, marked(proto::kRefillTaken) ? " Z" : "", marked(proto::kStale) ? " X" : "",
          details.won_refill != 0 ? " W" : "");
  out.Write(kLineEnd);
  return with_value;
}

void WriteDebug(const CommandLine& command, const Outcome& outcome, TcpStream& out) {
  if (!outcome.status.ok()) return Write(out, "EN", kLineEnd);
  const proto::Details& details = outcome.details;
  Write(out, "ME ", command.sent_key, " exp=", TtlSeconds(command, details),
        " la=", details.idle / 1s, ItemFields(command.key, outcome), kLineEnd);
}

void WriteStats(std::string_view group, const proto::Stats& stats, TcpStream& out) {
  if (group == "reset") return Write(out, "RESET", kLineEnd);
  const std::optional<Figures> figures = FiguresOf(group, stats);
  if (!figures) return Write(out, "ERROR", kLineEnd);
  for (const auto& [name, value] : *figures) Write(out, "STAT ", name, " ", value, kLineEnd);
  Write(out, "END", kLineEnd);
}

}  // namespace

bool IsServerFailure(const Status& status) {
  constexpr std::array kOthers = {
      Code::kOk,     Code::kNotFound,        Code::kAlreadyExists,    Code::kVersionMismatch,
      Code::kNoRoom, Code::kInvalidArgument, Code::kPermissionDenied, kBadDataChunk};
  return std::ranges::find(kOthers, status.code()) == kOthers.end();
}

std::string ReasonFor(const Status& status) {
  const bool names_code =
      status.code() == Code::kStorageError || status.code() == Code::kUnknownOutcome;
  return Escape(names_code ? status.ToString() : std::string(status.message()))
      .substr(0, kReplyRoom / 2);
}

std::string ItemFields(std::string_view key, const Outcome& outcome) {
  const proto::Details& details = outcome.details;
  return StrCat(" cas=", CasOf(outcome.version),
                " fetch=", (details.marks & proto::kFetched) != 0 ? "yes" : "no",
                " cls=", kOnlyClass,
                " size=", GranulesFor({key.size(), details.value_size}) * kGranuleBytes);
}

bool WriteOutcome(const CommandLine& command, const Outcome& outcome, TcpStream& out) {
  const Status& status = outcome.status;
  const Code code = status.code();
  if (command.noreply) return false;
  if (IsServerFailure(status)) {
    Write(out, "SERVER_ERROR ", ReasonFor(status), kLineEnd);
  } else if (command.verb == Verb::kFlush && code == Code::kInvalidArgument) {
    Write(out, "CLIENT_ERROR ", status.message(), kLineEnd);
  } else if (const std::string_view error = ErrorLine(command, code); !error.empty()) {
    Write(out, error, kLineEnd);
  } else if (command.verb == Verb::kFlush) {
    Write(out, "OK", kLineEnd);
  } else if (command.verb == Verb::kStats) {
    WriteStats(command.key, *proto::DecodeStats(outcome.value()), out);
  } else if (command.verb == Verb::kDebug) {
    WriteDebug(command, outcome, out);
  } else {
    return command.meta ? WriteMeta(command, outcome, out) : WriteClassic(command, outcome, out);
  }
  return false;
}

}  // namespace leasekv::server::memcached
