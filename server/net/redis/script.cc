#include "server/net/redis/script.h"

#include "server/engine/numbers.h"

namespace leasekv::server::redis {
namespace {

using Form = Answer::Form;
using proto::StepOutcome;

constexpr size_t kStepsKept = 64;

// Unlike a condition that is false.
bool IsError(const StepOutcome& outcome) {
  const Code code = outcome.code;
  return code != Code::kOk && code != Code::kNotFound && code != Code::kAlreadyExists &&
         code != Code::kVersionMismatch && code != proto::kSkipped;
}

// Both ends count, and a negative one counts from the value's end.
std::string_view Slice(std::string_view value, int64_t start, int64_t end) {
  if (start < 0 && end < 0 && start > end) return {};
  const auto size = static_cast<int64_t>(value.size());
  if (start < 0) start = std::max<int64_t>(start + size, 0);
  if (end < 0) end = std::max<int64_t>(end + size, 0);
  end = std::min(end, size - 1);
  return start > end ? std::string_view() : value.substr(start, end - start + 1);
}

int64_t TimeIn(Form form, const StepOutcome& outcome) {
  if (!outcome.ok()) return -2;
  if (outcome.details.ttl == 0ns) return -1;
  const bool is_date = form == Form::kUnixSeconds || form == Form::kUnixMilliseconds;
  const int64_t milliseconds = (is_date ? outcome.details.unix_expiry : outcome.details.ttl) / 1ms;
  const bool is_rounded = form == Form::kSeconds || form == Form::kUnixSeconds;
  return is_rounded ? (milliseconds + 500) / 1000 : milliseconds;
}

void WriteValue(const StepOutcome& outcome, Writer& out) {
  outcome.ok() ? out.Bulk(outcome.value) : out.Null();
}

}  // namespace

std::optional<std::string_view> Answer::ValueIn(const StepOutcome& outcome) const {
  if (!outcome.ok()) return std::nullopt;
  if (form == Form::kSlice) return Slice(outcome.value, start, end);
  return form == Form::kValue ? std::optional(outcome.value) : std::nullopt;
}

void Answer::Write(std::span<const StepOutcome> outcomes, Writer& out) const {
  if (form == Form::kText) return out.Raw(text);
  if (const auto failed = std::ranges::find_if(outcomes, IsError); failed != outcomes.end())
    return out.Error(failed->code, failed->value);
  const StepOutcome& first = outcomes.front();
  const bool ends_well = outcomes.back().ok();
  switch (form) {
    case Form::kOk:
      return ends_well ? out.Ok() : out.Null();
    case Form::kOneOrZero:
      return out.Integer(ends_well ? 1 : 0);
    case Form::kSuccesses:
      return out.Integer(std::ranges::count_if(outcomes, &StepOutcome::ok));
    case Form::kValue:
      return WriteValue(first, out);
    case Form::kValues:
      out.Array(outcomes.size());
      for (const StepOutcome& outcome : outcomes) WriteValue(outcome, out);
      return;
    case Form::kSlice:
      return out.Bulk(ValueIn(first).value_or(""));
    case Form::kCount:
      return out.Integer(ParseInteger(first.value).value_or(0));
    case Form::kLength:
      return out.Integer(first.ok() ? static_cast<int64_t>(first.details.value_size) : 0);
    case Form::kType:
      return out.Simple(first.ok() ? "string" : "none");
    case Form::kErrorIfPresent:
      return first.ok() ? out.Error(Code::kInvalidArgument, text) : out.Null();
    case Form::kRenamed:
    case Form::kRenamedIfNew:
      if (!first.ok()) return out.Error("ERR no such key");
      return form == Form::kRenamed ? out.Ok() : out.Integer(ends_well ? 1 : 0);
    default:
      return out.Integer(TimeIn(form, first));
  }
}

void Script::Clear() {
  steps_.clear();
  answers_.clear();
  if (steps_.capacity() > kStepsKept) steps_.shrink_to_fit();
  if (answers_.capacity() > kStepsKept) answers_.shrink_to_fit();
  if (!stored_keys_.empty()) stored_keys_.clear();
  steps_answered_ = 0;
  bad_key_ = {};
}

// In database 0, only a name that no native key can have, or that looks like another database's
// key, gets a prefix.
std::string_view Script::StoredKey(std::string_view name) {
  const bool is_native = database == 0 && !name.empty() && !proto::HasDatabasePrefix(name);
  const size_t limit = proto::kMaxKeyBytes - (is_native ? 0 : proto::kDatabasePrefixBytes);
  if (name.size() > limit) {
    bad_key_ =
        Error(Code::kInvalidArgument, "the key has ", name.size(), " bytes, and the limit is ",
              limit, "; use a shorter one, such as a hash of it");
    return {};
  }
  return is_native ? name : stored_keys_.emplace_back(proto::DatabasePrefix(database).append(name));
}

Script::Step& Script::Add(proto::Op op, std::string_view name, uint64_t switches) {
  return AddStored(op, StoredKey(name), switches);
}

Script::Step& Script::AddStored(proto::Op op, std::string_view stored_key, uint64_t switches) {
  Step& step = steps_.emplace_back();
  step.own.op = op;
  step.own.key = stored_key;
  step.modifiers.switches = switches;
  return step;
}

void Script::End(Result<Answer> answer, bool only_reads) {
  if (answer.ok() && bad_key_.ok()) {
    answer->steps = steps_.size() - std::exchange(steps_answered_, steps_.size());
    answer->only_reads = only_reads;
    answers_.push_back(std::move(*answer));
    return;
  }
  constexpr int kEitherProtocol = 2;
  Writer error(kEitherProtocol);
  error.Error(answer.ok() ? bad_key_ : answer.status());
  bad_key_ = {};
  steps_.resize(steps_answered_);
  answers_.push_back({.text = std::string(error.kept())});
}

Result<std::string> Script::EncodeTransaction(std::span<const Step> steps) {
  if (steps.size() > proto::kMaxSteps) return proto::TransactionTooLarge();
  std::string transaction;
  for (const Step& step : steps) proto::AppendStep({step.command(), step.skips}, transaction);
  if (transaction.size() > proto::kMaxTransactionBytes) return proto::TransactionTooLarge();
  return transaction;
}

}  // namespace leasekv::server::redis
