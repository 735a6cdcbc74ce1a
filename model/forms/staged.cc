#include "model/forms/staged.h"

#include <algorithm>
#include <cmath>

#include "common/number_text.h"

namespace leasekv::model {

Occupancy StagedOccupancy(const Popularity& popularity, Stages stages, double term) {
  return SumOccupancy(popularity, [&](double rate) {
    // A birth-death chain: a stage's weight is the odds of being there against being out.
    double weight = 1;
    double odds = 0;
    double up_over_down = rate * term;
    for (size_t stage = 0; stage < stages.count && weight > 0 && std::isfinite(odds); ++stage) {
      weight *= up_over_down;
      odds += weight;
      up_over_down *= stages.growth;
    }
    return Presence{.in = std::isfinite(odds) ? odds / (1 + odds) : 1, .out = 1 / (1 + odds)};
  });
}

Result<double> StagedTerm(const Popularity& popularity, Stages stages, double capacity) {
  return TermThatFills(popularity, capacity,
                       [&](double term) { return StagedOccupancy(popularity, stages, term).mean; });
}

double BernsteinBound(const Occupancy& occupancy, double capacity, double largest_key) {
  const double headroom = capacity - occupancy.mean;
  if (headroom <= 0) return 1;
  return std::exp(-headroom * headroom / (2 * (occupancy.variance + largest_key * headroom / 3)));
}

Result<double> BernsteinTerm(const Popularity& popularity, Stages stages, double capacity,
                             double epsilon) {
  double largest_key = 0;
  for (const KeyGroup& group : popularity) {
    if (group.rate > 0) largest_key = std::max(largest_key, group.bytes);
  }
  const auto fits = [&](double term) {
    const Occupancy occupancy = StagedOccupancy(popularity, stages, term);
    return BernsteinBound(occupancy, capacity, largest_key) <= epsilon;
  };
  if (!fits(0)) {
    return Error(Code::kInvalidArgument, "the bound cannot reach an epsilon of ", Decimal(epsilon),
                 " with a capacity of ", Decimal(capacity),
                 ": raise epsilon, or give a capacity above ",
                 Decimal(-2 * largest_key * std::log(epsilon) / 3));
  }
  // The variance falls as popular keys become certain to be cached, so the bound may not grow with
  // the term. A plain bisection could then miss the longest term. Searching down from a full cache
  // finds it.
  constexpr double kStep = 1.1;
  constexpr int kMostSteps = 200;
  LEASEKV_ASSIGN_OR_RETURN(double longer, StagedTerm(popularity, stages, capacity));
  for (int step = 0; step < kMostSteps; ++step, longer /= kStep) {
    if (fits(longer / kStep)) return LongestTerm(fits, longer / kStep, longer);
  }
  return LongestTerm(fits, kShortestTerm, longer);
}

}  // namespace leasekv::model
