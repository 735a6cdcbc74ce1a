#pragma once

// Berger, Henningsen, Ciucu and Schmitt, "Maximizing cache hit ratios by variance reduction"
// (2015). cache_tree.h has their networks of caches.

#include "common/result.h"
#include "model/forms/occupancy.h"
#include "model/forms/popularity.h"

namespace leasekv::model {

// The paper's R_k. A miss enters the first stage, a hit moves up, and a timeout moves down or, from
// the first stage, out. Timers are exponential, and the first stage's mean is the term.
struct Stages {
  size_t count = 1;
  double growth = 10;  // Each stage's mean timer over that of the one below.
};

Occupancy StagedOccupancy(const Popularity& popularity, Stages stages, double term);

// The term at which the mean occupancy is `capacity`. Fails if every key fits.
Result<double> StagedTerm(const Popularity& popularity, Stages stages, double capacity);

// Bernstein's bound on P[occupancy > capacity], where no key exceeds `largest_key` in size. The
// paper prints it without the 2 in the denominator, and that form is no bound.
double BernsteinBound(const Occupancy& occupancy, double capacity, double largest_key = 1);

// The longest term at which that bound is at most `epsilon`.
Result<double> BernsteinTerm(const Popularity& popularity, Stages stages, double capacity,
                             double epsilon);

}  // namespace leasekv::model
