#pragma once

// Kesidis, "Stationary distribution of a generalized LRU-MRU content cache" (2018): the caches that
// keep their keys in order. Random eviction is in product_form.h and random_tree.h.

#include <span>

#include "common/result.h"
#include "model/forms/key_hits.h"

namespace leasekv::model {

inline constexpr size_t kMostLruCells = 200'000;   // Keys times the rank that is evicted.
inline constexpr size_t kMostKeySets = 5'000'000;  // For CLIMB and sized LRU: all that might fit.

Result<KeyHits> Lru(std::span<const double> rates, size_t capacity);

// A request moves its key to the front, and a miss evicts the key at rank `k`, from 1 (MRU) to
// `capacity` (LRU).
Result<KeyHits> Kru(std::span<const double> rates, size_t capacity, size_t k);

// A hit moves its key up one rank, and a miss replaces the last. The paper calls it IRP.
Result<KeyHits> Climb(std::span<const double> rates, size_t capacity);

// All keys are ranked by recency, and the cache holds the longest prefix that fits. There is a size
// for each rate.
Result<KeyHits> SizedLru(std::span<const double> rates, std::span<const double> sizes,
                         double capacity);

}  // namespace leasekv::model
