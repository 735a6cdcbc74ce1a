#include "bench/trace_source.h"

namespace leasekv::bench {
namespace {

// Any 64-bit key then has the same length, so a memory size means a number of records.
constexpr uint64_t kKeyDigits = 20;

}  // namespace

size_t TraceSource::Fill(std::span<Operation> block) {
  const std::lock_guard lock(mutex_);
  size_t filled = 0;
  for (; filled < block.size(); ++filled, unread_ = unread_.subspan(1)) {
    if (unread_.empty() && !ended_) ReadOn();
    if (ended_) break;
    const uint64_t value_bytes = std::min<uint64_t>(unread_.front().size, kMaxValueBytes);
    if (depth_ * value_bytes > kMaxBatchBytes) {
      status_ = Error(Code::kInvalidArgument, "the trace has a value of ", FormatSize(value_bytes),
                      ", so a batch could hold over ", FormatSize(kMaxBatchBytes),
                      "; lower --depth to ", kMaxBatchBytes / value_bytes);
      ended_ = true;
      break;
    }
    block[filled].kind = Operation::Kind::kRead;
    block[filled].key.Assign(unread_.front().key, kKeyDigits);
    block[filled].value_bytes = value_bytes;
  }
  return filled;
}

void TraceSource::ReadOn() {
  const Result<std::span<const model::Request>> batch = trace_->Next();
  if (batch.ok()) unread_ = *batch;
  status_ = batch.status();
  ended_ = unread_.empty();
}

}  // namespace leasekv::bench
