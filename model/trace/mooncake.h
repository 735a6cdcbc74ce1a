#pragma once

// Mooncake's traces of LLM servers. Each line is a prompt, with an id for each of its pages:
//
//   {"timestamp": 27482, "input_length": 1400, "output_length": 52, "hash_ids": [0, 46, 47]}

#include <memory>
#include <string_view>

#include "model/trace/input.h"
#include "model/trace/trace.h"

namespace leasekv::model {

// Also true of other JSON, which is better refused with a reason than read as a table.
bool LooksLikeMooncake(std::string_view start);

// Each page is one Op::kGetOrFill.
Result<std::unique_ptr<Trace>> OpenMooncakeTrace(std::unique_ptr<Input> input,
                                                 const TraceOptions& options);

}  // namespace leasekv::model
