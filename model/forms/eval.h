#pragma once

#include <string>
#include <string_view>

#include "common/result.h"

namespace leasekv::model {

// Solves one case, {"model": NAME, "inputs": {...}}, and returns a JSON object that ends in a
// newline. docs/models.md lists the models. A refusal names the field at fault, or the limit.
Result<std::string> Evaluate(std::string_view case_json);

}  // namespace leasekv::model
