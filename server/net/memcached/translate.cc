// Turns memcached's commands into the engine's.

#include <utility>

#include "server/net/memcached/command_line.h"

namespace leasekv::server::memcached {
namespace {

using proto::Op;
using Verb = CommandLine::Verb;

Op StoreOp(const CommandLine& line) {
  if (line.mode == CommandLine::kAdd) return Op::kAdd;
  if (line.extends()) return line.mode == CommandLine::kAppend ? Op::kAppend : Op::kPrepend;
  if (line.version) return Op::kCompareAndSet;
  return line.mode == CommandLine::kReplace ? Op::kReplace : Op::kSet;
}

Op OpOf(const CommandLine& line) {
  switch (line.verb) {
    case Verb::kStore:
      return StoreOp(line);
    case Verb::kDelete:
      return Op::kDelete;
    case Verb::kCount:
      return line.mode == CommandLine::kUp ? Op::kIncrement : Op::kDecrement;
    case Verb::kDebug:
      return Op::kExists;
    case Verb::kFlush:
      return Op::kFlush;
    case Verb::kStats:
      return Op::kStats;
    default:
      if (!line.Has('T')) return Op::kGet;
      return line.meta || line.Has('v') ? Op::kGetAndTouch : Op::kTouch;
  }
}

}  // namespace

proto::Command Translate(const CommandLine& line, proto::Modifiers& modifiers) {
  proto::Command command{.op = OpOf(line),
                         .flags = line.flags,
                         .key = line.key,
                         .ttl = line.ttl,
                         .modifiers = &modifiers};
  modifiers = {.expected_version = line.version.value_or(0),
               .chosen_version = line.chosen_version,
               .first_count = line.first_count};
  const auto set = [&](proto::Switch which, bool on) {
    modifiers.switches |= on ? which : uint64_t{0};
  };
  const bool reads = line.verb == Verb::kGet || line.verb == Verb::kGetKeys;
  set(proto::kMarkFetched, reads && !line.Has('u'));
  set(proto::kNoValue, reads && !line.Has('v'));
  set(proto::kIgnoreChosenBit, line.version.has_value());
  if (command.counts()) command.version = line.amount;
  if (command.op == Op::kCompareAndSet)
    command.version = std::exchange(modifiers.expected_version, 0);
  if (!line.meta) return command;

  // An append and a counter take a version of zero for none.
  set(proto::kCompare, command.op == Op::kDelete ? line.version.has_value()
                                                 : modifiers.expected_version != 0 &&
                                                       (command.extends() || command.counts()));
  set(proto::kDescribe, true);
  set(proto::kMayWinRefill, reads);
  set(proto::kNoRenewal, line.Has('u'));
  set(proto::kCreate, line.Has('N'));
  set(proto::kSetTtl, line.Has('T'));
  set(proto::kInvalidate, line.Has('I'));
  set(proto::kKeepEmpty, line.Has('x'));

  // The flags that deal in time act in their order.
  const size_t ttl_at = line.letters.find('T');
  const bool ttl_is_last = !command.extends() && line.Has('T') && ttl_at > line.letters.find('N');
  modifiers.create_ttl = ttl_is_last ? line.ttl : line.create_ttl;
  modifiers.refill_ttl = line.refill_ttl;
  set(proto::kRefillByNewTtl, line.Has('R') && ttl_at < line.letters.find('R'));
  return command;
}

}  // namespace leasekv::server::memcached
