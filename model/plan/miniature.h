#pragma once

#include <string_view>

#include "common/result.h"
#include "model/forms/popularity.h"

namespace leasekv::model {

// The performance of a cache that has warmed up.
struct Prediction {
  double hit_ratio = 1;
  std::optional<double> term;  // In requests. None if no lease ever has to end.
  double renewals_per_request = 0;
};

// Predicts how one of the daemon's policies does with room for this many records, in a time that
// does not grow with their number. It runs the policy itself on a scale model, in which one key
// stands for many of like popularity. The rates of `popularity` descend, and add up to 1.
Result<Prediction> PredictInMiniature(std::string_view policy, const Popularity& popularity,
                                      double records);

// The fewest records for which that predicts `hit_ratio`, to about 1%.
Result<double> RecordsForHitRatio(std::string_view policy, const Popularity& popularity,
                                  double hit_ratio);

}  // namespace leasekv::model
