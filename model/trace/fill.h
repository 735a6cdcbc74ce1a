#pragma once

// Decides whether a trace's misses are followed by sets.

#include <functional>
#include <memory>

#include "model/trace/trace.h"

namespace leasekv::model {

// How many requests of a pipe are searched for a set or an add.
inline constexpr size_t kFillLookAhead = 64 * Trace::kBatchRequests;

using TraceOpener = std::function<Result<std::unique_ptr<Trace>>()>;

// The same requests, with every miss final.
std::unique_ptr<Trace> WithoutFills(std::unique_ptr<Trace> trace);

// The same, but only if the trace has a set or an add anywhere. `reopen` gives a second copy to
// search. Without one, a trace whose first set or add comes too late fails there.
Result<std::unique_ptr<Trace>> WithFillsUnlessItStores(std::unique_ptr<Trace> trace,
                                                       const TraceOpener& reopen);

}  // namespace leasekv::model
