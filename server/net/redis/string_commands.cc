// The commands on values and counters.

#include "server/net/redis/commands.h"

namespace leasekv::server::redis {
namespace {

using proto::Op;

// The options of SET and GETEX. One may be repeated, but not joined by another of its group.
struct SetOptions {
  std::string_view condition;  // "nx" or "xx".
  std::string_view expiry;     // A unit, "keepttl" or "persist".
  std::optional<std::string_view> time;
  bool returns_old = false;
};

Result<SetOptions> ParseSetOptions(Arguments words, bool is_set) {
  SetOptions options;
  for (size_t i = 0; i < words.size(); ++i) {
    const auto choose = [word = words[i]](std::string_view& group, std::string_view option) {
      const bool is_chosen = IsWord(word, option) && (group.empty() || group == option);
      if (is_chosen) group = option;
      return is_chosen;
    };
    const auto is_unit = [&](std::string_view unit) { return choose(options.expiry, unit); };
    if (is_set && IsWord(words[i], "get")) {
      options.returns_old = true;
    } else if (i + 1 < words.size() && std::ranges::any_of(Lifetime::kUnits, is_unit)) {
      options.time = words[++i];
    } else if (!choose(options.expiry, is_set ? "keepttl" : "persist") &&
               !(is_set && (choose(options.condition, "nx") || choose(options.condition, "xx")))) {
      return SyntaxError();
    }
  }
  return options;
}

Result<Answer> PlanSet(std::string_view name, std::string_view value, const SetOptions& options,
                       std::string_view command, Script& script) {
  Lifetime lifetime;
  if (options.time) {
    LEASEKV_ASSIGN_OR_RETURN(
        lifetime, Lifetime::Parse(options.expiry, *options.time, command, /*may_be_over=*/false));
  }
  if (options.returns_old) script.Add(Op::kGet, name);
  const Op op = options.condition.empty()   ? Op::kSet
                : options.condition == "nx" ? Op::kAdd
                                            : Op::kReplace;
  Script::Step& step = script.Add(op, name);
  step.own.value = value;
  if (options.expiry == "keepttl") step.modifiers.switches = proto::kKeepTtl;
  lifetime.ApplyTo(step);
  return Answer{options.returns_old ? Answer::Form::kValue : Answer::Form::kOk};
}

Result<Answer> PlanCount(Op op, Arguments arguments, Script& script) {
  int64_t amount = 1;
  if (arguments.size() > 2) {
    LEASEKV_ASSIGN_OR_RETURN(amount, IntegerArgument(arguments[2]));
  }
  if (op == Op::kDecrement && amount == INT64_MIN) return Refuse("decrement would overflow");
  script.Add(op, arguments[1], proto::kSigned).own.version = amount;
  return Answer{Answer::Form::kCount};
}

}  // namespace

Result<Answer> Get(Arguments arguments, Script& script) {
  script.Add(Op::kGet, arguments[1]);
  return Answer{Answer::Form::kValue};
}

Result<Answer> Set(Arguments arguments, Script& script) {
  if (arguments.size() == 3) return PlanSet(arguments[1], arguments[2], {}, "set", script);
  LEASEKV_ASSIGN_OR_RETURN(const SetOptions options,
                           ParseSetOptions(arguments.subspan(3), /*is_set=*/true));
  return PlanSet(arguments[1], arguments[2], options, "set", script);
}

Result<Answer> SetIfAbsent(Arguments arguments, Script& script) {
  script.Add(Op::kAdd, arguments[1]).own.value = arguments[2];
  return Answer{Answer::Form::kOneOrZero};
}

Result<Answer> SetForSeconds(Arguments arguments, Script& script) {
  return PlanSet(arguments[1], arguments[3], {.expiry = "ex", .time = arguments[2]}, "setex",
                 script);
}

Result<Answer> SetForMilliseconds(Arguments arguments, Script& script) {
  return PlanSet(arguments[1], arguments[3], {.expiry = "px", .time = arguments[2]}, "psetex",
                 script);
}

Result<Answer> GetSet(Arguments arguments, Script& script) {
  return PlanSet(arguments[1], arguments[2], {.returns_old = true}, "getset", script);
}

Result<Answer> GetDelete(Arguments arguments, Script& script) {
  script.Add(Op::kGet, arguments[1]);
  script.Add(Op::kDelete, arguments[1]);
  return Answer{Answer::Form::kValue};
}

Result<Answer> GetExpire(Arguments arguments, Script& script) {
  LEASEKV_ASSIGN_OR_RETURN(const SetOptions options,
                           ParseSetOptions(arguments.subspan(2), /*is_set=*/false));
  const Result<Lifetime> lifetime =
      options.time ? Lifetime::Parse(options.expiry, *options.time, "getex", /*may_be_over=*/false)
                   : Lifetime();
  if (!lifetime.ok()) {
    script.Add(Op::kExists, arguments[1]);
    return Answer{.form = Answer::Form::kErrorIfPresent,
                  .text = std::string(lifetime.status().message())};
  }
  lifetime->ApplyTo(script.Add(options.expiry.empty() ? Op::kGet : Op::kGetAndTouch, arguments[1]));
  return Answer{Answer::Form::kValue};
}

Result<Answer> GetMany(Arguments arguments, Script& script) {
  for (const std::string_view name : arguments.subspan(1)) script.Add(Op::kGet, name);
  return Answer{Answer::Form::kValues};
}

Result<Answer> SetMany(Arguments arguments, Script& script) {
  if (arguments.size() % 2 == 0) return WrongArity(Lowercase(arguments[0]));
  for (size_t i = 1; i < arguments.size(); i += 2)
    script.Add(Op::kSet, arguments[i]).own.value = arguments[i + 1];
  return Answer{Answer::Form::kOk};
}

Result<Answer> SetManyIfAbsent(Arguments arguments, Script& script) {
  size_t steps_left = arguments.size() / 2 * 2;
  for (size_t i = 1; i + 1 < arguments.size(); i += 2)
    script.Add(Op::kExists, arguments[i], proto::kSkipIfOk).skips = --steps_left;
  LEASEKV_RETURN_IF_ERROR(SetMany(arguments, script).status());
  return Answer{Answer::Form::kOneOrZero};
}

Result<Answer> Append(Arguments arguments, Script& script) {
  script.Add(Op::kAppend, arguments[1], proto::kCreate | proto::kDescribe).own.value = arguments[2];
  return Answer{Answer::Form::kLength};
}

Result<Answer> Length(Arguments arguments, Script& script) {
  script.Add(Op::kExists, arguments[1], proto::kDescribe);
  return Answer{Answer::Form::kLength};
}

Result<Answer> GetRange(Arguments arguments, Script& script) {
  Answer answer{Answer::Form::kSlice};
  LEASEKV_ASSIGN_OR_RETURN(answer.start, IntegerArgument(arguments[2]));
  LEASEKV_ASSIGN_OR_RETURN(answer.end, IntegerArgument(arguments[3]));
  script.Add(Op::kGet, arguments[1]);
  return answer;
}

Result<Answer> SetRange(Arguments arguments, Script& script) {
  LEASEKV_ASSIGN_OR_RETURN(const int64_t offset, IntegerArgument(arguments[2]));
  if (offset < 0) return Refuse("offset is out of range");
  const std::string_view part = arguments[3];
  if (part.empty()) return Length(arguments, script);
  if (offset + part.size() > kMaxValueBytes)
    return Refuse("string exceeds maximum allowed size (proto-max-bulk-len)");
  Script::Step& step = script.Add(Op::kOverwrite, arguments[1], proto::kDescribe);
  step.own.version = offset;
  step.own.value = part;
  return Answer{Answer::Form::kLength};
}

Result<Answer> Increment(Arguments arguments, Script& script) {
  return PlanCount(Op::kIncrement, arguments, script);
}

Result<Answer> Decrement(Arguments arguments, Script& script) {
  return PlanCount(Op::kDecrement, arguments, script);
}

Result<Answer> IncrementByFloat(Arguments arguments, Script& script) {
  script.Add(Op::kAddFloat, arguments[1]).own.value = arguments[2];
  return Answer{Answer::Form::kValue};
}

}  // namespace leasekv::server::redis
