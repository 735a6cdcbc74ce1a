#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "bench/workload.h"

namespace leasekv::bench {

// Reads a YCSB workload file's text. A property that is unknown and resembles no known one, such
// as a database binding's, adds to `warnings`.
Result<Workload> ParseWorkload(std::string_view text, std::vector<std::string>* warnings);

// A core workload's letter, or else the path of a file.
Result<Workload> LoadWorkload(const std::string& name, std::vector<std::string>* warnings);

}  // namespace leasekv::bench
