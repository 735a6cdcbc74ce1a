#include "server/engine/change.h"

#include <charconv>

#include "server/engine/operation.h"

namespace leasekv::server {
namespace {

using proto::Op;
using proto::RecordHeader;
using Kind = Change::Kind;

Change DecideByOp(const Operation& operation, const RecordHeader* current, ServerTime now) {
  const Op op = operation.op;
  const ServerTime expiry = ExpiryFor(operation.ttl, now);
  const Attributes fresh{.flags = operation.flags, .expiry = expiry};
  const bool adds = op == Op::kAdd || op == Op::kFill;
  if (op == Op::kSet || (adds && current == nullptr)) return {Kind::kPut, fresh};
  if (current == nullptr) return Change::Failure(Code::kNotFound);

  Attributes kept = Attributes::Of(*current);
  switch (op) {
    case Op::kAdd:
    case Op::kFill:
      return Change::Failure(Code::kAlreadyExists);
    case Op::kCompareAndSet:
      if (current->version != operation.version) return Change::Failure(Code::kVersionMismatch);
      return {Kind::kPut, fresh};
    case Op::kDelete:
      return {Kind::kRemove};
    case Op::kTouch:
    case Op::kGetAndTouch:
      kept.expiry = expiry;
      return {Kind::kAmend, kept};
    case Op::kAppend:
    case Op::kPrepend:
      kept.marks = 0;
      return {op == Op::kAppend ? Kind::kAppend : Kind::kPrepend, kept};
    case Op::kIncrement:
    case Op::kDecrement:
      return Count(*current, op == Op::kIncrement, operation.version, *operation.small_value);
    default:
      return {};
  }
}

// The user meant a plain set to replace the old value, so that must not go on being read.
Change Refuse(const Operation& operation, Status why) {
  return {.kind = operation.op == Op::kSet ? Kind::kRemove : Kind::kNone, .status = std::move(why)};
}

Status TooLarge() {
  return Error(Code::kInvalidArgument, "the value is larger than the limit of ",
               FormatSize(proto::kMaxValueBytes), "; split it over several keys");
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

}  // namespace

Change Decide(const Operation& operation, const RecordHeader* current, ServerTime now) {
  if (!operation.status.ok()) return Refuse(operation, operation.status);
  if (proto::CarriesValue(operation.op) && operation.value_size > proto::kMaxValueBytes) {
    return Refuse(operation, TooLarge());
  }
  Change change =
      operation.rule ? operation.rule(current, now) : DecideByOp(operation, current, now);
  if (change.kind >= Kind::kAppend &&
      current->value_size + operation.value_size > proto::kMaxValueBytes) {
    change = Change::Failure(TooLarge());
  }
  return change;
}

ServerTime ExpiryFor(Duration ttl, ServerTime now) {
  if (ttl < 0ns) return ServerTime(1us);
  return ttl == 0ns ? proto::kNever : now + ttl;
}

Change Count(const RecordHeader& current, bool up, uint64_t amount, std::string& result) {
  const std::optional<uint64_t> number = ParseCounter(current.value());
  if (!number) {
    return Change::Failure(
        Error(Code::kInvalidArgument,
              "the value is not a counter; set it to a decimal number below 2^64"));
  }
  result = std::to_string(up ? *number + amount : *number - std::min(*number, amount));
  return {Kind::kPut, Attributes::Of(current), result};
}

}  // namespace leasekv::server
