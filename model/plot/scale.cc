#include "model/plot/scale.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "common/number_text.h"

namespace leasekv::model {
namespace {

constexpr double kMostSteps = 8;

// Keeps every difference and ratio of two values finite.
constexpr double kLargest = 1e150;

std::string Label(double value, bool bytes) {
  constexpr std::array kByteUnits = {"B", "KiB", "MiB", "GiB", "TiB", "PiB"};
  constexpr std::array kCountUnits = {"", "k", "M", "G", "T"};
  const double base = bytes ? 1024 : 1000;
  const size_t units = bytes ? kByteUnits.size() : kCountUnits.size();
  size_t unit = 0;
  if (std::abs(value) < std::pow(base, units)) {
    for (; std::abs(value) >= base && unit + 1 < units; ++unit) value /= base;
  }
  return Decimal(value, 8) + (bytes ? kByteUnits[unit] : kCountUnits[unit]);
}

// The least round step of at least `least`: 1, 2 or 5 times a power of ten, or a power of two.
double RoundStep(double least, bool bytes) {
  if (bytes) return std::exp2(std::ceil(std::log2(std::max(least, 1.0))));
  const double power = std::pow(10, std::floor(std::log10(least)));
  for (const double multiple : {1, 2, 5}) {
    if (multiple * power >= least) return multiple * power;
  }
  return 10 * power;
}

}  // namespace

bool CanShow(const Axis& axis, double value) {
  return std::abs(value) <= kLargest && (!axis.logarithmic || value >= 1 / kLargest);
}

Scale::Scale(const Axis& axis, const std::vector<double>& values) : logarithmic_(axis.logarithmic) {
  if (!values.empty()) {
    low_ = *std::min_element(values.begin(), values.end());
    high_ = *std::max_element(values.begin(), values.end());
  }
  const double size = std::max(std::abs(low_), std::abs(high_));
  if (!logarithmic_ && size < 1 / kLargest) {
    low_ = 0;
    high_ = 1;
  } else if (high_ - low_ <= 1e-6 * size) {
    low_ -= size / 2;
    high_ += size / 2;
  }
  // A range of less than a factor of four would have too few powers to use as ticks.
  if (logarithmic_ && high_ >= 4 * low_) {
    ChooseLogarithmicTicks(axis.bytes);
  } else {
    ChooseLinearTicks(axis.bytes);
  }
}

double Scale::Position(double value) const {
  if (logarithmic_) return std::log(value / low_) / std::log(high_ / low_);
  return (value - low_) / (high_ - low_);
}

void Scale::ChooseLinearTicks(bool bytes) {
  constexpr double kRoundingError = 1e-9;
  const double step = RoundStep((high_ - low_) / kMostSteps, bytes);
  double first = std::floor(low_ / step + kRoundingError);
  if (logarithmic_) first = std::max(first, 1.0);
  const double last = std::max(first + 1, std::ceil(high_ / step - kRoundingError));
  low_ = std::min(low_, first * step);
  high_ = last * step;
  for (int i = 0; i <= last - first; ++i) {
    const double value = (first + i) * step;
    ticks_.push_back({value, Label(value, bytes)});
  }
}

void Scale::ChooseLogarithmicTicks(bool bytes) {
  const double base = bytes ? 2 : 10;
  const double first = std::log(low_) / std::log(base);
  const double last = std::log(high_) / std::log(base);
  const double margin = std::pow(high_ / low_, 0.02);
  low_ /= margin;
  high_ *= margin;

  const int stride = static_cast<int>(std::ceil((last - first) / kMostSteps));
  std::vector<double> multiples = {1};
  if (!bytes && last - first <= 3.5) multiples = {1, 2, 5};
  if (!bytes && last - first <= 1) multiples = {1, 1.5, 2, 3, 5, 7};
  for (int power = stride * static_cast<int>(std::floor(first / stride)); power <= last + 1;
       power += stride) {
    for (const double multiple : multiples) {
      const double value = multiple * std::pow(base, power);
      if (value >= low_ && value <= high_) ticks_.push_back({value, Label(value, bytes)});
    }
  }
}

}  // namespace leasekv::model
