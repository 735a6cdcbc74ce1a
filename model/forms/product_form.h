#pragma once

// Caches that hold a set of keys with a probability in proportion to the product of their weights.

#include <span>

#include "common/result.h"
#include "model/forms/key_hits.h"

namespace leasekv::model {

inline constexpr size_t kMostProductFormCells = 10'000'000;  // Keys times capacity.

// Tan, Zhang and Wang's cache: while `capacity` leases are valid, no other record gets one.
Result<KeyHits> FiniteLease(std::span<const double> rates, size_t capacity, double term);

// A miss evicts a key at random. FIFO has the same hit probabilities.
Result<KeyHits> RandomEviction(std::span<const double> rates, size_t capacity);

}  // namespace leasekv::model
