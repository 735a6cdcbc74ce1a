#pragma once

#include <memory>
#include <mutex>

#include "bench/operations.h"
#include "model/trace/trace.h"

namespace leasekv::bench {

// A trace's requests, as reads. Threads share one, and take its requests a block at a time.
class TraceSource final : public OperationSource {
 public:
  // A value that is too large for batches of `depth` ends the trace.
  TraceSource(std::unique_ptr<model::Trace> trace, uint64_t depth)
      : trace_(std::move(trace)), depth_(depth) {}

  size_t Fill(std::span<Operation> block) override;

  // Why the trace ended early, if it did. For when no thread is reading.
  const Status& status() const { return status_; }
  std::string Describe() const { return trace_->Describe(); }

 private:
  void ReadOn();

  std::mutex mutex_;
  std::unique_ptr<model::Trace> trace_;
  uint64_t depth_;
  std::span<const model::Request> unread_;
  bool ended_ = false;
  Status status_;
};

}  // namespace leasekv::bench
