#pragma once

#include <memory>

#include "model/trace/input.h"

namespace leasekv::model {

// Returns an Input that gives the decompressed bytes of `file`, or `file` itself if it is not
// compressed. Data that is truncated or damaged is an error when the reading gets to it.
Result<std::unique_ptr<Input>> Decompress(std::unique_ptr<Input> file);

}  // namespace leasekv::model
