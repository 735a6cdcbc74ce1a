#pragma once

// YCSB's "zipfian" distribution draws a rank, and hashes it onto the records. leasekv-bench draws
// from it, and leasekv-model plans for it.

#include <cstdint>

namespace leasekv::model {

inline constexpr double kYcsbAlpha = 0.99;
inline constexpr uint64_t kYcsbRanks = 10'000'000'001;  // 0 to 10^10, whatever the records.
inline constexpr double kYcsbZeta = 26.46902820178302;  // The sum of their weights.

}  // namespace leasekv::model
