#pragma once

#include <memory>

#include "model/trace/input.h"
#include "model/trace/trace.h"

namespace leasekv::model {

// Reads a key per line, or a table.
Result<std::unique_ptr<Trace>> OpenTextTrace(std::unique_ptr<Input> input,
                                             const TraceOptions& options);

}  // namespace leasekv::model
