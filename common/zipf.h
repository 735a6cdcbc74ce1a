#pragma once

#include <cstdint>

#include "common/random.h"

namespace leasekv {

// The exact Zipf distribution: rank r of [0, items) has weight (r + 1)^-alpha. It samples by
// Hörmann and Derflinger's rejection-inversion, which needs no table and no sum over the items.
class Zipf {
 public:
  // Needs items >= 1 and a finite alpha >= 0.
  Zipf(uint64_t items, double alpha);

  uint64_t Draw(Random& random) const;

 private:
  double Weight(double x) const;
  double Area(double x) const;  // Under Weight, from 1 to x.
  double InverseArea(double area) const;

  double items_;
  double alpha_;
  double first_area_;
  double last_area_;
  double always_accepted_;  // A point no further than this below its integer needs no test.
};

}  // namespace leasekv
