#pragma once

#include <memory>
#include <mutex>

#include "bench/operations.h"
#include "model/trace/trace.h"

namespace leasekv::bench {

// A trace's requests, as reads. Threads share one, and take its requests a block at a time.
class TraceSource final : public OperationSource {
 public:
  explicit TraceSource(std::unique_ptr<model::Trace> trace) : trace_(std::move(trace)) {}

  size_t Fill(std::span<Operation> block) override;

  // Why the trace ended early, if it did. For when no thread is reading.
  const Status& status() const { return status_; }
  std::string Describe() const { return trace_->Describe(); }

 private:
  void ReadOn();

  std::mutex mutex_;
  std::unique_ptr<model::Trace> trace_;
  std::span<const model::Request> unread_;
  bool ended_ = false;
  Status status_;
};

}  // namespace leasekv::bench
