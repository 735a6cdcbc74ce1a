#pragma once

// Kesidis's tree: independent random-eviction leaves send their misses to a root that holds one
// key.

#include <span>
#include <vector>

#include "common/result.h"

namespace leasekv::model {

inline constexpr size_t kMostLeafCells =
    10'000'000;  // The ways to fill a leaf, times its capacity.
inline constexpr size_t kMostJointStates = 100'000'000;  // The ways to fill all the leaves.

struct Leaf {
  std::vector<double> rates;  // Every leaf lists the same keys; a rate may be 0.
  size_t capacity = 1;
};

// For each key, the chance that the root holds it.
Result<std::vector<double>> RandomTree(std::span<const Leaf> leaves);

}  // namespace leasekv::model
