#include "bench/trace_source.h"

#include <algorithm>

namespace leasekv::bench {
namespace {

// Padding gives every 64-bit key the same length, so a given memory always holds the same number of
// records.
constexpr uint64_t kKeyDigits = 20;

Operation OperationOf(model::Op op) {
  using enum Operation::Kind;
  switch (op) {
    case model::Op::kGetOrFill:
      break;
    case model::Op::kGet:
      return {.kind = kRead, .may_fill = false};
    case model::Op::kSet:
      return {.kind = kUpdate};
    case model::Op::kAdd:
      return {.kind = kEdit, .edit = Edit::kAdd};
    case model::Op::kReplace:
      return {.kind = kEdit, .edit = Edit::kReplace};
    case model::Op::kAppend:
      return {.kind = kEdit, .edit = Edit::kAppend};
    case model::Op::kDelete:
      return {.kind = kEdit, .edit = Edit::kDelete};
  }
  return {.kind = kRead, .may_fill = true};
}

uint64_t ValueBytes(const model::Request& request) {
  return std::min<uint64_t>(request.size, kMaxValueBytes);
}

}  // namespace

void TraceSource::Take(size_t count, std::vector<Operation>& operations) {
  const std::lock_guard lock(mutex_);
  const auto take_one = [&] {
    operations.push_back(OperationFor(unread_.front()));
    unread_ = unread_.subspan(1);
  };
  for (; count > 0 && HasRequest(); --count) take_one();
  if (operations.empty() || !operations.back().is_page()) return;
  while (HasRequest() && unread_.front().page == model::Page::kLater) take_one();
}

// Whether unread_ starts with a request that can run. It reads more of the trace if need be.
bool TraceSource::HasRequest() {
  if (ended_) return false;
  if (unread_.empty()) {
    const Result<std::span<const model::Request>> batch = trace_->Next();
    if (batch.ok()) unread_ = *batch;
    status_ = batch.status();
  }
  if (!unread_.empty()) status_ = Check(unread_.front());
  ended_ = unread_.empty() || !status_.ok();
  return !ended_;
}

Status TraceSource::Check(const model::Request& request) const {
  const uint64_t value_bytes = ValueBytes(request);
  if (options_.depth * value_bytes > kMaxBatchBytes) {
    return Error(Code::kInvalidArgument, "the trace has a value of ", FormatSize(value_bytes),
                 ", so a batch could hold over ", FormatSize(kMaxBatchBytes), "; lower --depth to ",
                 kMaxBatchBytes / value_bytes);
  }
  if (options_.verify && request.op == model::Op::kAppend && value_bytes > 0) {
    return Error(Code::kInvalidArgument, "the trace appends to a value, which --verify could not ",
                 "check; drop --verify, or use --value_size in place of the trace's sizes");
  }
  return {};
}

Operation TraceSource::OperationFor(const model::Request& request) {
  Operation operation = OperationOf(request.op);
  operation.value_bytes = ValueBytes(request);
  operation.page = request.page;
  operation.key.Assign(request.key, kKeyDigits);
  if (request.ttl > 0ns) {
    operation.ttl = std::clamp<Duration>(Scaled(request.ttl), 1us, proto::kMaxTtl);
  }
  if (request.time && options_.speed > 0) {
    if (!start_) start_ = clock_.Now();
    operation.due = *start_ + Scaled(*request.time);
  }
  return operation;
}

Duration TraceSource::Scaled(Duration duration) const {
  if (options_.speed == 0) return duration;
  return std::chrono::duration_cast<Duration>(duration / options_.speed);
}

size_t TraceShare::Fill(std::span<Operation> block) {
  if (taken_.size() < block.size()) source_.Take(block.size() - taken_.size(), taken_);
  const auto count = std::min(std::ssize(block), std::ssize(taken_));
  std::copy_n(taken_.begin(), count, block.begin());
  taken_.erase(taken_.begin(), taken_.begin() + count);
  return count;
}

}  // namespace leasekv::bench
