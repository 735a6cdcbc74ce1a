#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "bench/operations.h"
#include "model/trace/trace.h"

namespace leasekv::bench {

// A trace's requests. Threads share one, each through a TraceShare.
class TraceSource {
 public:
  struct Options {
    uint64_t depth = 1;  // A value that is too large for such batches ends the trace.
    // The trace's times and TTLs are divided by this. Zero ignores the times.
    double speed = 0;
    bool verify = false;  // An append, whose result cannot be verified, ends the trace.
  };

  TraceSource(std::unique_ptr<model::Trace> trace, const Options& options, Clock& clock)
      : trace_(std::move(trace)), options_(options), clock_(clock) {}

  // Appends the next `count` operations, or as many as are left, and the rest of the last one's
  // prompt.
  void Take(size_t count, std::vector<Operation>& operations);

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

// One thread's part of a trace. It gets whole prompts, so that the thread can tell which pages are
// usable and which page comes before each.
class TraceShare final : public OperationSource {
 public:
  explicit TraceShare(TraceSource& source) : source_(source) {}

  size_t Fill(std::span<Operation> block) override;
  bool KeepsOrder() const override { return true; }

 private:
  TraceSource& source_;
  std::vector<Operation> taken_;  // Not yet handed on.
};

}  // namespace leasekv::bench
