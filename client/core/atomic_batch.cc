#include "client/core/atomic_batch.h"

#include "proto/transaction.h"

namespace leasekv::client {
namespace {

Result<proto::Op> StepOpOf(const AtomicWrite& write) {
  using Kind = AtomicWrite::Kind;
  const bool has_record = !write.value.empty() || write.ttl != 0ns || write.flags != 0;
  switch (write.kind) {
    case Kind::kSet:
      return proto::Op::kSet;
    case Kind::kAdd:
      if (!write.version) return proto::Op::kAdd;
      return Error(Code::kInvalidArgument, "an add expects no version; use a set with that one");
    case Kind::kDelete:
    case Kind::kCheck:
      if (!has_record) return write.kind == Kind::kDelete ? proto::Op::kDelete : proto::Op::kExists;
      return Error(Code::kInvalidArgument,
                   "a delete or a check stores nothing; give it no value, TTL or flags");
  }
  return Error(Code::kInvalidArgument, "its kind is unknown; use set, add, delete or check");
}

}  // namespace

void AtomicBatch::Add(const AtomicWrite& write) {
  if (!refusal_.ok()) return;
  if (const Status bad = Append(write); !bad.ok())
    refusal_ = Error(bad.code(), "write ", keys_.size(), " of the batch: ", bad.message());
}

Status AtomicBatch::Append(const AtomicWrite& write) {
  LEASEKV_ASSIGN_OR_RETURN(const proto::Op op, StepOpOf(write));
  LEASEKV_RETURN_IF_ERROR(proto::CheckKeySize(write.key.size()));
  LEASEKV_RETURN_IF_ERROR(proto::CheckTtl(write.ttl));
  if (keys_.size() == proto::kMaxSteps ||
      steps_.size() + write.value.size() > proto::kMaxTransactionBytes)
    return proto::TransactionTooLarge();

  proto::Modifiers modifiers{.expected_version = write.version.value_or(0)};
  if (write.version) modifiers.switches |= proto::kCompare;
  // A key that is to be deleted may be absent already.
  if (write.version || op != proto::Op::kDelete) modifiers.switches |= proto::kAbortIfFailed;
  const proto::Command command{.op = op,
                               .flags = write.flags,
                               .key = write.key,
                               .value = write.value,
                               .ttl = write.ttl,
                               .modifiers = &modifiers};
  proto::AppendStep({command}, steps_);
  if (steps_.size() > proto::kMaxTransactionBytes) return proto::TransactionTooLarge();
  keys_.emplace_back(steps_.size() - write.value.size() - write.key.size(), write.key.size());
  return {};
}

Task AtomicBatch::Run(Job& job) const {
  if (!refusal_.ok() || keys_.empty()) co_return refusal_;
  std::vector<std::string_view> keys;
  keys.reserve(keys_.size());
  for (const auto& [offset, size] : keys_) keys.emplace_back(steps_.data() + offset, size);
  static constexpr proto::Modifiers kNoOutcomes{.switches = proto::kNoValue};
  Call call{.command = {.op = proto::Op::kTransaction,
                        .key = keys.front(),
                        .value = steps_,
                        .modifiers = &kNoOutcomes},
            .all_keys = &keys};
  const Status status = co_await job.Run(call);
  if (status.code() != proto::kCrossShard) co_return status;
  co_return Error(Code::kInvalidArgument, status.message());
}

}  // namespace leasekv::client
