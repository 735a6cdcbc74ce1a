#include "common/zipf.h"

#include <algorithm>
#include <cmath>

namespace leasekv {

Zipf::Zipf(uint64_t items, double alpha)
    : items_(static_cast<double>(items)),
      alpha_(alpha),
      first_area_(Area(1.5) - Weight(1)),
      last_area_(Area(items_ + 0.5)),
      always_accepted_(2 - InverseArea(Area(2.5) - Weight(2))) {}

uint64_t Zipf::Draw(Random& random) const {
  // Weight is convex, so the area from k - 1/2 to k + 1/2 is at least Weight(k). Accepting just
  // that much of it gives each k its exact share.
  while (true) {
    const double area = first_area_ + random.Fraction() * (last_area_ - first_area_);
    const double x = InverseArea(area);
    const auto k = static_cast<int64_t>(std::clamp(x + 0.5, 1.0, items_));
    const auto rounded = static_cast<double>(k);
    if (rounded - x <= always_accepted_ || area >= Area(rounded + 0.5) - Weight(rounded)) {
      return k - 1;
    }
  }
}

double Zipf::Weight(double x) const { return std::pow(x, -alpha_); }

// expm1 and log1p keep their precision as alpha nears 1.
double Zipf::Area(double x) const {
  const double power = 1 - alpha_;
  return power == 0 ? std::log(x) : std::expm1(power * std::log(x)) / power;
}

double Zipf::InverseArea(double area) const {
  const double power = 1 - alpha_;
  return std::exp(power == 0 ? area : std::log1p(std::max(power * area, -1.0)) / power);
}

}  // namespace leasekv
