#pragma once

#include <span>
#include <utility>
#include <vector>

namespace leasekv::model {

// The exact solution of a cache with a hard limit. The functions that return one take a rate above
// 0 for each key and a capacity above 0, and refuse at once a model that is too large.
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

}  // namespace leasekv::model
