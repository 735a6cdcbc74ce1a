#pragma once

// The models in which keys enter and leave independently, with no limit on capacity. staged.h has
// those with several stages.

#include <cmath>

#include "common/number_text.h"
#include "common/result.h"
#include "model/forms/popularity.h"

namespace leasekv::model {

struct Occupancy {
  double mean = 0;  // In the unit of KeyGroup::bytes.
  double variance = 0;
  double hit_ratio = 0;
  double miss_ratio = 0;
};

// The two probabilities add up to 1. Each is computed directly, because a tiny one would lose its
// precision if it were found by subtraction.
struct Presence {
  double in = 0;
  double out = 1;
};

// `presence` maps a key's rate to its Presence. Some key must have a rate above 0.
template <typename Function>
Occupancy SumOccupancy(const Popularity& popularity, const Function& presence) {
  Occupancy sum;
  for (const KeyGroup& group : popularity) {
    const Presence key = presence(group.rate);
    sum.mean += group.count * group.bytes * key.in;
    sum.variance += group.count * group.bytes * group.bytes * key.in * key.out;
    sum.hit_ratio += group.count * group.rate * key.in;
    sum.miss_ratio += group.count * group.rate * key.out;
  }
  const double total_rate = sum.hit_ratio + sum.miss_ratio;
  sum.hit_ratio /= total_rate;
  sum.miss_ratio /= total_rate;
  return sum;
}

inline constexpr double kShortestTerm = 1e-300;
inline constexpr double kLongestTerm = 1e300;

// Bisects for the longest term that `fits`, given that `shorter` does and `longer` does not.
template <typename Predicate>
double LongestTerm(const Predicate& fits, double shorter = kShortestTerm,
                   double longer = kLongestTerm) {
  while (longer > shorter * (1 + 1e-14)) {
    const double middle = std::sqrt(shorter) * std::sqrt(longer);
    (fits(middle) ? shorter : longer) = middle;
  }
  return shorter;
}

// The term at which `mean`, an increasing function of the term, reaches `capacity`.
template <typename Function>
Result<double> TermThatFills(const Popularity& popularity, double capacity, const Function& mean) {
  const double everything = RequestedBytes(popularity);
  if (!(capacity > 0 && capacity < everything)) {
    return Error(Code::kInvalidArgument, "no term fills a capacity of ", Decimal(capacity),
                 ": give one above 0 and below ", Decimal(everything), ", which holds every key");
  }
  return LongestTerm([&](double term) { return mean(term) <= capacity; });
}

// Tan, Zhang and Wang, "Miss behavior for caching with lease" (2015). Each request extends its
// record's lease to one term from now. exact.h has the cache with a limit on leases.

// The leased records when there is no limit on them. The mean is the paper's F.
Occupancy LeaseOccupancy(const Popularity& popularity, double term);

// T*, at which the mean occupancy is `capacity`. It is also Che's characteristic time, so the hit
// ratio at T* approximates that of LRU. Fails if every key fits.
Result<double> OptimalTerm(const Popularity& popularity, double capacity);

// The shortest term that gives `hit_ratio`, which must lie between 0 and 1.
Result<double> TermForHitRatio(const Popularity& popularity, double hit_ratio);

// The next two are limits for a large cache under Zipf's law with alpha > 1.

// LRU's misses over those of a cache that holds the most popular keys.
double LruOverStatic(double alpha);

// A lease cache's misses over LRU's, when its term is so short that 1/eta of the room is leased.
double ShortTermOverLru(double alpha, double eta);

}  // namespace leasekv::model
