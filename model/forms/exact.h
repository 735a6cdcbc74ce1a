#pragma once

// Exact solutions of caches that have a hard limit. Each refuses at once a model that is too large.

#include <span>
#include <utility>
#include <vector>

#include "common/result.h"

namespace leasekv::model {

// The functions that return this take a rate above 0 for each key and a capacity above 0.
struct KeyHits {
  KeyHits(std::span<const double> rates, std::vector<double> hits) : per_key(std::move(hits)) {
    double total_rate = 0;
    for (size_t i = 0; i < rates.size(); ++i) {
      hit_ratio += rates[i] * per_key[i];
      total_rate += rates[i];
    }
    hit_ratio /= total_rate;
  }

  static KeyHits AllFit(std::span<const double> rates) {
    return {rates, std::vector<double>(rates.size(), 1)};
  }

  double hit_ratio = 0;
  std::vector<double> per_key;  // The chance that each key is in the cache.
};

// product_form.cc

// Tan, Zhang and Wang's cache: while `capacity` leases are valid, no other record gets one.
Result<KeyHits> FiniteLease(std::span<const double> rates, size_t capacity, double term);

// A miss evicts a key at random. FIFO has the same hit probabilities.
Result<KeyHits> RandomEviction(std::span<const double> rates, size_t capacity);

// kesidis.cc: "Stationary distribution of a generalized LRU-MRU content cache" (2018)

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

struct Leaf {
  std::vector<double> rates;  // Every leaf lists the same keys; a rate may be 0.
  size_t capacity = 1;
};

// Independent random-eviction leaves send their misses to a root that holds one key. Returns the
// chance that it is each key.
Result<std::vector<double>> RandomTree(std::span<const Leaf> leaves);

}  // namespace leasekv::model
