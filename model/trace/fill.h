#pragma once

// Decides whether a trace's misses are followed by sets.

#include <functional>
#include <memory>

#include "model/trace/trace.h"

namespace leasekv::model {

// How many requests of a pipe are searched for a set or an add.
inline constexpr size_t kFillLookAhead = 64 * Trace::kBatchRequests;

using TraceOpener = std::function<Result<std::unique_ptr<Trace>>()>;

// Returns the same requests, with no miss followed by a set.
std::unique_ptr<Trace> WithoutFills(std::unique_ptr<Trace> trace);

// Fills misses only if the trace has no set or add anywhere. `reopen` opens a second copy to
// search. Without it, only the first kFillLookAhead requests are searched, and a later first set is
// an error.
Result<std::unique_ptr<Trace>> WithFillsUnlessItStores(std::unique_ptr<Trace> trace,
                                                       const TraceOpener& reopen);

}  // namespace leasekv::model
