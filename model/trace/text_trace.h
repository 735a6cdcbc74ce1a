#pragma once

#include <memory>

#include "model/trace/input.h"
#include "model/trace/layout.h"
#include "model/trace/trace.h"

namespace leasekv::model {

// Reads a key per line, or a table. A read is Op::kGetOrFill, unless it lacks a value size.
std::unique_ptr<Trace> OpenTextTrace(std::unique_ptr<Input> input, Layout layout,
                                     const TraceOptions& options);

}  // namespace leasekv::model
