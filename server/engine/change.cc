#include "server/engine/change.h"

#include <cmath>

#include "proto/transaction.h"
#include "server/engine/numbers.h"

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

// The next three keep the record's flags and TTL, and take an absent key for an empty one.
Change Rewrite(Record current, std::string value) {
  if (current == nullptr) return {.kind = Kind::kPut, .value = std::move(value)};
  return {Kind::kPut, {.flags = current->flags(), .expiry = current->expiry()}, std::move(value)};
}

// These failures have Redis's words, since only its clients meet them.
Change Refusal(std::string_view why) { return Change::Failure(Error(Code::kInvalidArgument, why)); }

Change CountSigned(const Command& command, Record current) {
  const std::optional<int64_t> number = current == nullptr ? 0 : ParseInteger(current->value());
  if (!number) return Refusal(kNotAnInteger);
  const auto amount = static_cast<int64_t>(command.version);
  int64_t count = 0;
  const bool overflows = command.op == Op::kIncrement
                             ? __builtin_add_overflow(*number, amount, &count)
                             : __builtin_sub_overflow(*number, amount, &count);
  if (overflows) return Refusal("increment or decrement would overflow");
  return Rewrite(current, std::to_string(count));
}

Change AddFloat(const Command& command, Record current) {
  const std::optional<long double> number = current == nullptr ? 0 : ParseFloat(current->value());
  const std::optional<long double> amount = ParseFloat(command.value);
  if (!number || !amount) return Refusal("value is not a valid float");
  if (!std::isfinite(*number + *amount)) return Refusal("increment would produce NaN or Infinity");
  return Rewrite(current, FormatFloat(*number + *amount));
}

Change Overwrite(const Command& command, Record current) {
  const uint64_t offset = command.version;
  const std::string_view old = current == nullptr ? "" : current->value();
  if (std::max(offset, old.size()) > proto::kMaxTransactionBytes)
    return Change::Failure(proto::TransactionTooLarge());
  std::string value(old);
  value.resize(std::max(old.size(), offset + command.value.size()));
  CopyTo(value.data() + offset, command.value);
  return Rewrite(current, std::move(value));
}

uint64_t StampOf(Record current) {
  if (current == nullptr) return 0;
  return Hash(BytesOf(current->expiry().time_since_epoch().count()), current->version) | 1;
}

bool MayTouch(const Command& command, ServerTime expiry, ServerTime new_expiry) {
  return !command.Has(expiry == proto::kNever ? proto::kIfTtl : proto::kIfNoTtl) &&
         (!command.Has(proto::kIfTtlRises) || new_expiry > expiry) &&
         (!command.Has(proto::kIfTtlFalls) || new_expiry < expiry);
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
  if (command.touches()) {
    change.attributes.expiry = ExpiryFor(command.ttl, now);
    if (!MayTouch(command, current.expiry(), change.attributes.expiry))
      return Change::Failure(Code::kVersionMismatch);
  }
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
  const bool sets = command.op == Op::kSet && !command.Has(proto::kCompare);
  if (sets || command.op == Op::kAdd || command.op == Op::kFill) return Put(command, now);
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

Change ApplyRule(const Command& command, uint64_t value_size, Record current, ServerTime now) {
  if (value_size > proto::kMaxValueBytes || command.Has(proto::kValueOmitted)) return TooLarge();
  if (command.op == Op::kExists && command.Has(proto::kCompareStamp))
    return StampOf(current) == command.version ? Change() : Change::Failure(Code::kVersionMismatch);
  if (command.op == Op::kAddFloat) return AddFloat(command, current);
  if (command.op == Op::kOverwrite) return Overwrite(command, current);
  if (command.counts() && command.Has(proto::kSigned)) return CountSigned(command, current);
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
      if (command.Has(proto::kKeepTtl))
        return {Kind::kPut, {.flags = command.flags, .expiry = current->expiry()}};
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

}  // namespace

Change Decide(const Command& command, uint64_t value_size, Record current, Moment moment) {
  if (!command.Has(proto::kUnixTtl)) return ApplyRule(command, value_size, current, moment.now);
  const Duration left = command.ttl - (moment.unix_offset + moment.now.time_since_epoch());
  Command relative = command;
  relative.ttl = left > 0ns ? std::min(left, proto::kMaxTtl) : proto::kAlreadyOver;
  Change change = ApplyRule(relative, value_size, current, moment.now);
  const bool sets_ttl = change.stores() || command.touches();
  if (left <= 0ns && change.status.ok() && sets_ttl && !command.counts()) return {Kind::kRemove};
  return change;
}

proto::Details Describe(Record current, Moment moment) {
  if (current == nullptr) return {};
  const bool ends = current->expiry() != proto::kNever;
  return {.marks = current->marks,
          .idle = moment.now - current->lease.granted(),
          .ttl = ends ? current->expiry() - moment.now : 0ns,
          .stamp = StampOf(current),
          .unix_expiry = ends ? moment.unix_offset + current->expiry().time_since_epoch() : 0ns};
}

std::shared_ptr<Image> ImageAfter(std::string_view key, const Change& change,
                                  const Attributes& attributes, Record current,
                                  std::string_view value) {
  if (change.kind == Kind::kRemove) return nullptr;
  std::string_view first = change.kind == Kind::kPut ? "" : current->value();
  std::string_view second = change.value ? *change.value : value;
  if (!change.stores()) second = {};
  if (change.kind == Kind::kPrepend) std::swap(first, second);
  auto image = std::make_shared<Image>(key, first.size() + second.size());
  CopyTo(CopyTo(image->bytes().data(), first), second);
  attributes.ApplyTo(image->header());
  return image;
}

}  // namespace leasekv::server
