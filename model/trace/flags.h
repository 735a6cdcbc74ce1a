#pragma once

// The flags that name and describe a trace. leasekv-model and leasekv-bench both take them.

#include <gflags/gflags_declare.h>

#include <vector>

#include "model/trace/trace.h"

DECLARE_string(trace);
DECLARE_string(fill);

namespace leasekv::model {

extern const char* const kTraceFlagsFile;  // For Program::shared_flags_file.

// The flags that say how to read the file, which are all but --trace and --fill.
extern const std::vector<const char*> kTraceFormatFlags;

// The result has no `value_size`, so the sizes are the trace's own.
TraceOptions TraceOptionsFromFlags();

}  // namespace leasekv::model
