#include "server/engine/change.h"

#include <charconv>

#include "proto/messages.h"

namespace leasekv::server {
namespace {

using proto::Command;
using proto::kFetched;
using proto::kRefillTaken;
using proto::kStale;
using proto::Op;
using proto::RecordHeader;
using Kind = Change::Kind;

// A TTL of zero is none, and a negative one is over already.
ServerTime ExpiryFor(Duration ttl, ServerTime now) {
  if (ttl < 0ns) return ServerTime(1us);
  return ttl == 0ns ? proto::kNever : now + ttl;
}

Change TooLarge() {
  return Change::Failure(Error(Code::kInvalidArgument, "the value is larger than the limit of ",
                               FormatSize(proto::kMaxValueBytes), "; split it over several keys"));
}

std::optional<uint64_t> ParseCounter(std::string_view text) {
  constexpr std::string_view kSpace = " \t\n\v\f\r";
  text.remove_prefix(std::min(text.find_first_not_of(kSpace), text.size()));
  if (text.starts_with('+')) text.remove_prefix(1);
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc() || (end != text.end() && kSpace.find(*end) == std::string_view::npos)) {
    return std::nullopt;
  }
  return number;
}

// Counters are decimal text, as in memcached: going up wraps at 2^64, and going down stops at 0.
Change Count(const Command& command, const RecordHeader& current, ServerTime now) {
  const std::optional<uint64_t> number = ParseCounter(current.value());
  if (!number) {
    return Change::Failure(
        Error(Code::kInvalidArgument,
              "the value is not a counter; set it to a decimal number below 2^64"));
  }
  const uint64_t amount = command.version;
  const uint64_t count =
      command.op == Op::kIncrement ? *number + amount : *number - std::min(*number, amount);
  Change change{Kind::kPut, Attributes::Of(current), std::to_string(count)};
  if (command.Has(proto::kSetTtl)) change.attributes.expiry = ExpiryFor(command.ttl, now);
  return change;
}

Change Put(const Command& command, ServerTime now) {
  return {Kind::kPut, {.flags = command.flags, .expiry = ExpiryFor(command.ttl, now)}};
}

// Sets the marks that a read leaves. Only one reader is told to refill a record.
void MarkRead(const Command& command, bool needs_refill, Change& change) {
  uint8_t& marks = change.attributes.marks;
  change.wins_refill =
      command.Has(proto::kMayWinRefill) && needs_refill && (marks & kRefillTaken) == 0;
  if (change.wins_refill) marks |= kRefillTaken;
  if (command.Has(proto::kMarkFetched)) marks |= kFetched;
}

Change Read(const Command& command, const RecordHeader& current, ServerTime now) {
  const proto::Modifiers& modifiers = *command.modifiers;
  if (command.returns_value() && modifiers.size_limit != 0 &&
      current.value_size() > modifiers.size_limit)
    return Change::Failure(proto::kOverSizeLimit);
  if (!command.touches() && modifiers.switches == 0) return {};
  Change change{Kind::kAmend, Attributes::Of(current)};
  if (command.touches()) change.attributes.expiry = ExpiryFor(command.ttl, now);
  const ServerTime expiry =
      command.Has(proto::kRefillByNewTtl) ? change.attributes.expiry : current.expiry();
  const bool is_ending = modifiers.refill_ttl > 0ns && expiry < now + modifiers.refill_ttl;
  MarkRead(command, is_ending || (current.marks & kStale) != 0, change);
  return change;
}

Change Delete(const Command& command, const RecordHeader& current, ServerTime now) {
  const bool invalidates = command.Has(proto::kInvalidate);
  if (command.Has(proto::kKeepEmpty)) {
    Change change = Put(command, now);
    change.attributes.marks = invalidates ? kStale : 0;
    change.value = "";
    return change;
  }
  if (!invalidates) return {Kind::kRemove};
  return {Kind::kAmend,
          {.flags = current.flags(),
           .expiry = command.Has(proto::kSetTtl) ? ExpiryFor(command.ttl, now) : current.expiry(),
           .marks = static_cast<uint8_t>((current.marks & kFetched) | kStale)}};
}

Change OnAbsentKey(const Command& command, ServerTime now) {
  if (command.is_plain_set() || command.op == Op::kAdd || command.op == Op::kFill)
    return Put(command, now);
  const bool fetches = command.Is(proto::kFetches);
  if (!command.Has(proto::kCreate) || !(fetches || command.counts() || command.extends()))
    return Change::Failure(Code::kNotFound);
  Change change{.kind = Kind::kPut,
                .attributes = {.flags = command.extends() ? command.flags : 0,
                               .expiry = ExpiryFor(command.modifiers->create_ttl, now)},
                .creates = !command.extends()};
  if (command.counts()) change.value = std::to_string(command.modifiers->first_count);
  if (fetches) {
    change.value = "";
    MarkRead(command, /*needs_refill=*/true, change);
  }
  return change;
}

// Gives nothing if the record has the version that the command expects, or it expects none.
std::optional<Change> OnMismatch(const Command& command, const RecordHeader& current) {
  if (command.op != Op::kCompareAndSet && !command.Has(proto::kCompare)) return std::nullopt;
  const uint64_t expected =
      command.op == Op::kCompareAndSet ? command.version : command.modifiers->expected_version;
  const uint64_t found =
      command.Has(proto::kIgnoreChosenBit) ? CasOf(current.version) : current.version;
  if (expected == found) return std::nullopt;
  // A key's versions rise, across restarts and members too, so a lower one is older.
  if (command.op != Op::kCompareAndSet || !command.Has(proto::kInvalidate) || expected > found)
    return Change::Failure(Code::kVersionMismatch);
  return Change{Kind::kPut,
                {.flags = command.flags,
                 .expiry = current.expiry(),
                 .marks = static_cast<uint8_t>(kStale | (current.marks & kRefillTaken))}};
}

}  // namespace

Change Decide(const Command& command, uint64_t value_size, Record current, ServerTime now) {
  if (value_size > proto::kMaxValueBytes || command.Has(proto::kValueOmitted)) return TooLarge();
  if (current == nullptr) return OnAbsentKey(command, now);
  if (std::optional<Change> change = OnMismatch(command, *current)) return std::move(*change);
  switch (command.op) {
    case Op::kGet:
    case Op::kClaimFill:
    case Op::kTouch:
    case Op::kGetAndTouch:
      return Read(command, *current, now);
    case Op::kSet:
    case Op::kReplace:
    case Op::kCompareAndSet:
      return Put(command, now);
    case Op::kAdd:
    case Op::kFill:
      return Change::Failure(Code::kAlreadyExists);
    case Op::kAppend:
    case Op::kPrepend:
      if (current->value_size() + value_size > proto::kMaxValueBytes) return TooLarge();
      return {command.op == Op::kAppend ? Kind::kAppend : Kind::kPrepend,
              {.flags = current->flags(), .expiry = current->expiry()}};
    case Op::kIncrement:
    case Op::kDecrement:
      return Count(command, *current, now);
    case Op::kDelete:
      return Delete(command, *current, now);
    default:
      return {};
  }
}

proto::Details Describe(Record current, ServerTime now) {
  if (current == nullptr) return {};
  return {.marks = current->marks,
          .idle = now - current->lease.granted(),
          .ttl = current->expiry() == proto::kNever ? 0ns : current->expiry() - now};
}

}  // namespace leasekv::server
