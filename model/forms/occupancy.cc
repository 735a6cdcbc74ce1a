#include "model/forms/occupancy.h"

#include <cmath>

namespace leasekv::model {

Occupancy LeaseOccupancy(const Popularity& popularity, double term) {
  return SumOccupancy(popularity, [term](double rate) {
    return Presence{.in = -std::expm1(-rate * term), .out = std::exp(-rate * term)};
  });
}

Result<double> OptimalTerm(const Popularity& popularity, double capacity) {
  return TermThatFills(popularity, capacity,
                       [&](double term) { return LeaseOccupancy(popularity, term).mean; });
}

Result<double> TermForHitRatio(const Popularity& popularity, double hit_ratio) {
  if (!(hit_ratio > 0 && hit_ratio < 1)) {
    return Error(Code::kInvalidArgument, "no term gives a hit ratio of ", Decimal(hit_ratio),
                 ": ask for one above 0 and below 1");
  }
  return LongestTerm(
      [&](double term) { return LeaseOccupancy(popularity, term).hit_ratio < hit_ratio; });
}

double LruOverStatic(double alpha) {
  const double exponent = 1 - 1 / alpha;
  return exponent * std::pow(std::tgamma(exponent), alpha);
}

double ShortTermOverLru(double alpha, double eta) { return std::pow(eta, alpha - 1); }

}  // namespace leasekv::model
