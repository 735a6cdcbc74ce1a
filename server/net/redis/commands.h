#pragma once

#include <variant>

#include "server/net/redis/session.h"

// The commands of the Redis port. Each is written in one of three ways.
namespace leasekv::server::redis {

// Adds steps on keys to the script. A failure is the command's reply.
using Planned = Result<Answer>(Arguments arguments, Script& script);
// Needs no key, and writes its reply unless it fails.
using Immediate = Status(Arguments arguments, Session& session, Writer& out);
// Asks the engine as often as it needs, and writes its reply unless it fails.
using Routine = Task(Arguments arguments, Session& session);

struct CommandInfo {
  enum Flag : uint32_t {
    kReads = 1 << 0,
    kWrites = 1 << 1,
    kBeforeLogin = 1 << 2,
    kNeverQueued = 1 << 3,    // It runs at once after MULTI too.
    kNotAfterMulti = 1 << 4,  // Redis refuses it there too.
    kKeyByKey = 1 << 5,       // If its keys cannot be one transaction, it takes them in turn.
  };
  struct KeyPlaces {
    int first = 0;
    int last = 0;  // A negative one counts from the end.
    int step = 0;
  };

  bool Is(Flag flag) const { return (flags & flag) != 0; }
  bool Takes(size_t arguments) const {
    return arity > 0 ? std::cmp_equal(arguments, arity) : std::cmp_greater_equal(arguments, -arity);
  }

  std::string_view name;
  int arity;  // With the name. A negative one is a least number.
  std::variant<Planned*, Immediate*, Routine*> run;
  uint32_t flags = 0;
  KeyPlaces keys;
};

// command_table.cc
std::span<const CommandInfo> AllCommands();
const CommandInfo* FindCommand(std::string_view name);
// Names what is not supported, if the command is one of Redis's.
Status UnknownCommand(Arguments arguments);
Status WrongArity(std::string_view name);
Status UnknownSubcommand(Arguments arguments);

// `word` may be in any case.
inline bool IsWord(std::string_view word, std::string_view lowercase) {
  return std::ranges::equal(word, lowercase, [](char given, char wanted) {
    return (given >= 'A' && given <= 'Z' ? given + ('a' - 'A') : given) == wanted;
  });
}

template <typename... Parts>
Status Refuse(const Parts&... parts) {
  return Error(Code::kInvalidArgument, parts...);
}
inline Status SyntaxError() { return Refuse("syntax error"); }
Result<int64_t> IntegerArgument(std::string_view word);

// string_commands.cc
Planned Get, Set, SetIfAbsent, SetForSeconds, SetForMilliseconds, GetSet, GetDelete, GetExpire,
    GetMany, SetMany, SetManyIfAbsent, Append, Length, GetRange, SetRange, Increment, Decrement,
    IncrementByFloat;

// key_commands.cc
Planned Delete, Exists, Touch, Type, Rename, RenameIfNew, Expire, Persist, TimeToLive;

// A time that a command gives for a key's end.
struct Lifetime {
  static constexpr std::array<std::string_view, 4> kUnits = {"ex", "px", "exat", "pxat"};

  // `unit` is one of those. `command` is for the error.
  static Result<Lifetime> Parse(std::string_view unit, std::string_view number,
                                std::string_view command, bool may_be_over);
  void ApplyTo(Script::Step& step) const {
    step.own.ttl = ttl;
    if (is_date) step.modifiers.switches |= proto::kUnixTtl;
  }

  Duration ttl{0};
  bool is_date = false;
};

// keyspace_commands.cc
Routine Scan, Keys, RandomKey, DatabaseSize, FlushDatabase, FlushAll;

// transaction_commands.cc
Immediate Multi, Discard, Unwatch;
Routine Watch, Exec;
// Runs the session's script, which is of one command.
Task RunCommand(const CommandInfo& info, Session& session);
// These two are for CLIENT TRACKING, before the script runs and after.
void TrackReads(Session& session);
void NoteTtls(std::span<const proto::StepOutcome> outcomes, Session& session);
proto::StepOutcome AsStep(const Outcome& outcome);

// connection_commands.cc
Immediate Hello, Auth, Select, Ping, Echo, Quit, Reset, Client;

// server_commands.cc
inline constexpr std::string_view kRedisVersion = "7.4.0";  // The least that tracking clients take.
Immediate Info, Time, Command, Config, Function;

}  // namespace leasekv::server::redis
