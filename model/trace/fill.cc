#include "model/trace/fill.h"

#include <algorithm>
#include <deque>
#include <vector>

namespace leasekv::model {
namespace {

using Batches = std::deque<std::vector<Request>>;

bool AnyStores(std::span<const Request> requests) {
  return std::any_of(requests.begin(), requests.end(), [](const Request& request) {
    return request.op == Op::kSet || request.op == Op::kAdd;
  });
}

Result<bool> StoresAnywhere(const TraceOpener& open) {
  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<Trace> trace, open());
  while (true) {
    LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace->Next());
    if (batch.empty() || AnyStores(batch)) return !batch.empty();
  }
}

class FillPolicyTrace final : public Trace {
 public:
  // `read_ahead` has been taken from `trace` already.
  FillPolicyTrace(std::unique_ptr<Trace> trace, Batches read_ahead, bool fills)
      : trace_(std::move(trace)), read_ahead_(std::move(read_ahead)), fills_(fills) {}

  Result<std::span<const Request>> Next() override {
    if (read_ahead_.empty()) {
      LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace_->Next());
      batch_.assign(batch.begin(), batch.end());
    } else {
      batch_ = std::move(read_ahead_.front());
      read_ahead_.pop_front();
    }
    if (fills_ && AnyStores(batch_)) {
      return Error(Code::kInvalidArgument, trace_->Describe(), ": its first set comes after ",
                   kFillLookAhead, " requests, whose misses were filled; give --fill=no or ",
                   "--fill=yes, or give the trace as a file");
    }
    for (Request& request : batch_) {
      if (!fills_ && request.reads()) request.op = Op::kGet;
    }
    return batch_;
  }

  std::optional<double> Progress() const override { return trace_->Progress(); }
  bool timed() const override { return trace_->timed(); }

  std::string Describe() const override {
    return trace_->Describe() + (fills_ ? "; misses are filled" : "; misses are not filled");
  }

 private:
  std::unique_ptr<Trace> trace_;
  Batches read_ahead_;
  bool fills_;
  std::vector<Request> batch_;
};

}  // namespace

std::unique_ptr<Trace> WithoutFills(std::unique_ptr<Trace> trace) {
  return std::make_unique<FillPolicyTrace>(std::move(trace), Batches(), /*fills=*/false);
}

Result<std::unique_ptr<Trace>> WithFillsUnlessItStores(std::unique_ptr<Trace> trace,
                                                       const TraceOpener& reopen) {
  Batches read_ahead;
  bool stores = false;
  if (reopen) {
    LEASEKV_ASSIGN_OR_RETURN(stores, StoresAnywhere(reopen));
  }
  while (!reopen && !stores && read_ahead.size() * Trace::kBatchRequests < kFillLookAhead) {
    LEASEKV_ASSIGN_OR_RETURN(const std::span<const Request> batch, trace->Next());
    if (batch.empty()) break;
    read_ahead.emplace_back(batch.begin(), batch.end());
    stores = AnyStores(batch);
  }
  return std::make_unique<FillPolicyTrace>(std::move(trace), std::move(read_ahead), !stores);
}

}  // namespace leasekv::model
