#pragma once

#include <memory>
#include <mutex>

#include "bench/operations.h"
#include "model/trace/trace.h"

namespace leasekv::bench {

// A trace's requests. Threads share one, and take its requests a block at a time.
class TraceSource final : public OperationSource {
 public:
  struct Options {
    uint64_t depth = 1;  // A value that is too large for such batches ends the trace.
    // The trace's times and TTLs are divided by this. Zero ignores the times.
    double speed = 0;
    bool verify = false;  // An append, whose result cannot be verified, ends the trace.
  };

  TraceSource(std::unique_ptr<model::Trace> trace, const Options& options, Clock& clock)
      : trace_(std::move(trace)), options_(options), clock_(clock) {}

  size_t Fill(std::span<Operation> block) override;
  bool KeepsOrder() const override { return true; }

  // Why the trace ended early, if it did. Call it only when no thread is reading.
  const Status& status() const { return status_; }

 private:
  bool HasRequest();
  Status Check(const model::Request& request) const;
  Operation OperationFor(const model::Request& request);
  Duration Scaled(Duration duration) const;

  std::mutex mutex_;
  std::unique_ptr<model::Trace> trace_;
  Options options_;
  Clock& clock_;
  std::optional<Instant> start_;  // When the first request was taken.
  std::span<const model::Request> unread_;
  bool ended_ = false;
  Status status_;
};

}  // namespace leasekv::bench
