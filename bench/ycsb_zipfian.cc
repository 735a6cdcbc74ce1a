#include "bench/ycsb_zipfian.h"

#include <cmath>

#include "model/forms/ycsb.h"

namespace leasekv::bench {
namespace {

constexpr double kTheta = model::kYcsbAlpha;  // Gray et al.'s name for it.

double SumTermByTerm(uint64_t items) {
  double sum = 0;
  for (uint64_t k = 1; k <= items; ++k) sum += std::pow(static_cast<double>(k), -kTheta);
  return sum;
}

// The Euler-Maclaurin formula for the sum up to n, less its constant.
double SumByFormula(double n) {
  const double third_derivative = kTheta * (kTheta + 1) * (kTheta + 2) / (n * n * n);
  return std::pow(n, -kTheta) *
         (n / (1 - kTheta) + 0.5 - kTheta / (12 * n) + third_derivative / 720);
}

}  // namespace

double YcsbZeta(uint64_t items) {
  constexpr uint64_t kFormulaHoldsFrom = 64;
  if (items < kFormulaHoldsFrom) return SumTermByTerm(items);
  static const double constant = SumTermByTerm(kFormulaHoldsFrom) - SumByFormula(kFormulaHoldsFrom);
  return constant + SumByFormula(static_cast<double>(items));
}

YcsbZipfian YcsbZipfian::ForScrambling() { return {model::kYcsbRanks, model::kYcsbZeta}; }

YcsbZipfian::YcsbZipfian(uint64_t items, double zeta)
    : items_(items),
      scale_(static_cast<double>(items)),
      share_of_first_(1 / zeta),
      share_of_first_two_((1 + std::pow(0.5, kTheta)) / zeta),
      eta_(items <= 2 ? 0 : (1 - std::pow(2 / scale_, 1 - kTheta)) / (1 - share_of_first_two_)) {}

}  // namespace leasekv::bench
