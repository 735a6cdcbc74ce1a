#pragma once

// Tan, Zhang and Wang, "Miss behavior for caching with lease" (2015). Each request extends its
// record's lease to one term from now. exact.h has the cache with a limit on leases.

#include "common/result.h"
#include "model/forms/occupancy.h"
#include "model/forms/popularity.h"

namespace leasekv::model {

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
