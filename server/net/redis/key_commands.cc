// The commands on keys and their TTLs.

#include "server/net/redis/commands.h"

namespace leasekv::server::redis {
namespace {

using proto::Op;

Result<Answer> OnEachKey(Op op, uint64_t switches, Arguments arguments, Script& script) {
  for (const std::string_view name : arguments.subspan(1)) script.Add(op, name, switches);
  return Answer{Answer::Form::kSuccesses};
}

void AddRename(Arguments arguments, Script& script) {
  const std::string_view to = script.StoredKey(arguments[2]);
  script.Add(Op::kRename, arguments[1]).own.value = to;
}

Result<uint64_t> ParseExpireConditions(Arguments words) {
  uint64_t switches = 0;
  for (const std::string_view word : words) {
    const uint64_t chosen = IsWord(word, "nx")   ? proto::kIfNoTtl
                            : IsWord(word, "xx") ? proto::kIfTtl
                            : IsWord(word, "gt") ? proto::kIfTtlRises
                            : IsWord(word, "lt") ? proto::kIfTtlFalls
                                                 : uint64_t{0};
    if (chosen == 0) return Refuse("Unsupported option ", word.substr(0, proto::kMaxKeyBytes));
    switches |= chosen;
  }
  if ((switches & proto::kIfNoTtl) != 0 && switches != proto::kIfNoTtl)
    return Refuse("NX and XX, GT or LT options at the same time are not compatible");
  if ((switches & proto::kIfTtlRises) != 0 && (switches & proto::kIfTtlFalls) != 0)
    return Refuse("GT and LT options at the same time are not compatible");
  return switches;
}

}  // namespace

// A time beyond the longest TTL gets that one, since "for ever" is often written as a large number.
Result<Lifetime> Lifetime::Parse(std::string_view unit, std::string_view number,
                                 std::string_view command, bool may_be_over) {
  using std::chrono::milliseconds;
  LEASEKV_ASSIGN_OR_RETURN(const int64_t given, IntegerArgument(number));
  const bool is_date = unit.ends_with("at");
  const int64_t base = is_date ? 0 : std::chrono::system_clock::now().time_since_epoch() / 1ms;
  int64_t time = 0;
  if ((given <= 0 && !may_be_over) ||
      __builtin_mul_overflow(given, unit.starts_with('e') ? 1000 : 1, &time) ||
      time > INT64_MAX - base)
    return Refuse("invalid expire time in '", command, "' command");
  if (time <= 0) return Lifetime{1ns, /*is_date=*/true};
  const Duration longest = is_date ? Duration::max() : proto::kMaxTtl;
  return Lifetime{milliseconds(std::min<int64_t>(time, longest / 1ms)), is_date};
}

Result<Answer> Delete(Arguments arguments, Script& script) {
  return OnEachKey(Op::kDelete, 0, arguments, script);
}

Result<Answer> Exists(Arguments arguments, Script& script) {
  return OnEachKey(Op::kExists, 0, arguments, script);
}

Result<Answer> Touch(Arguments arguments, Script& script) {
  return OnEachKey(Op::kGet, proto::kNoValue, arguments, script);
}

Result<Answer> Type(Arguments arguments, Script& script) {
  script.Add(Op::kExists, arguments[1]);
  return Answer{Answer::Form::kType};
}

Result<Answer> Rename(Arguments arguments, Script& script) {
  AddRename(arguments, script);
  return Answer{Answer::Form::kRenamed};
}

Result<Answer> RenameIfNew(Arguments arguments, Script& script) {
  script.Add(Op::kExists, arguments[1], proto::kSkipIfFailed).skips = 2;
  script.Add(Op::kExists, arguments[2], proto::kSkipIfOk).skips = 1;
  AddRename(arguments, script);
  return Answer{Answer::Form::kRenamedIfNew};
}

// EXPIRE, PEXPIRE, EXPIREAT and PEXPIREAT.
Result<Answer> Expire(Arguments arguments, Script& script) {
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t conditions, ParseExpireConditions(arguments.subspan(3)));
  const std::string command = Lowercase(arguments[0]);
  const std::string unit =
      StrCat(command.starts_with('p') ? "px" : "ex", command.ends_with("at") ? "at" : "");
  LEASEKV_ASSIGN_OR_RETURN(const Lifetime lifetime,
                           Lifetime::Parse(unit, arguments[2], command, /*may_be_over=*/true));
  lifetime.ApplyTo(script.Add(Op::kTouch, arguments[1], conditions));
  return Answer{Answer::Form::kOneOrZero};
}

Result<Answer> Persist(Arguments arguments, Script& script) {
  script.Add(Op::kTouch, arguments[1], proto::kIfTtl);
  return Answer{Answer::Form::kOneOrZero};
}

// TTL, PTTL, EXPIRETIME and PEXPIRETIME.
Result<Answer> TimeToLive(Arguments arguments, Script& script) {
  using enum Answer::Form;
  script.Add(Op::kExists, arguments[1], proto::kDescribe);
  const std::string command = Lowercase(arguments[0]);
  if (command.ends_with("ttl")) return Answer{command.starts_with('p') ? kMilliseconds : kSeconds};
  return Answer{command.starts_with('p') ? kUnixMilliseconds : kUnixSeconds};
}

}  // namespace leasekv::server::redis
