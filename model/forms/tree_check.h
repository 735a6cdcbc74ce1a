#pragma once

#include "common/result.h"
#include "model/forms/cache_tree.h"

namespace leasekv::model {

// Succeeds if the tree is small enough to solve, its matrices are what they claim to be, and each
// cache's chain has a single steady state.
Status CheckCacheTree(const CacheTree& tree);

// The rate at which a timer runs out from the phase that has this row of moves.
double ExpiryRate(const std::vector<double>& moves);

}  // namespace leasekv::model
