// Caches that hold a set of keys with a probability in proportion to the product of their weights.

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

#include "model/forms/exact.h"

namespace leasekv::model {
namespace {

constexpr size_t kMostProductFormCells = 10'000'000;  // Keys times capacity.

constexpr double kLogOfZero = -std::numeric_limits<double>::infinity();

double LogOfSum(double a, double b) {
  if (a < b) std::swap(a, b);
  return b == kLogOfZero ? a : a + std::log1p(std::exp(b - a));
}

// Weights are logarithms, because e^(rate * term) overflows for any popular key. A set's weight is
// that of its keys, with `vacancy` once for each place left empty.
Result<KeyHits> Solve(std::span<const double> rates, std::vector<double> weights, size_t capacity,
                      double vacancy) {
  const size_t keys = rates.size();
  if (capacity > kMostProductFormCells / keys) {
    return Error(Code::kInvalidArgument, "too large to solve exactly: ", keys,
                 " keys times a capacity of ", capacity, " is over the limit of ",
                 kMostProductFormCells, "; use fewer keys, or simulate");
  }

  // Weights are taken relative to the least popular key that fits. The weights that affect the
  // result are then small, and stay precise. A key whose weight is far above that one is always
  // cached, so its exact weight does not matter.
  constexpr double kCertain = 700;
  std::vector<double> sorted = weights;
  std::nth_element(sorted.begin(), sorted.begin() + capacity - 1, sorted.end(), std::greater());
  const double origin = std::max(sorted[capacity - 1], vacancy);
  for (double& weight : weights) weight = std::min(weight - origin, kCertain);

  // The total weight of all the ways to use `room` places on the keys from `first` on.
  std::vector<double> table((keys + 1) * (capacity + 1), 0);
  const auto ways = [&](size_t first, size_t room) -> double& {
    return table[first * (capacity + 1) + room];
  };
  for (size_t room = 1; room <= capacity; ++room) {
    ways(keys, room) = ways(keys, room - 1) + (vacancy - origin);
  }
  for (size_t i = keys; i-- > 0;) {
    for (size_t room = 1; room <= capacity; ++room) {
      ways(i, room) = LogOfSum(ways(i + 1, room), weights[i] + ways(i + 1, room - 1));
    }
  }

  // Decides the keys in turn, following the distribution of the room that is left.
  std::vector<double> hits(keys);
  std::vector<double> left(capacity + 1);
  left[capacity] = 1;
  for (size_t i = 0; i < keys; ++i) {
    for (size_t room = 1; room <= capacity; ++room) {
      if (left[room] == 0) continue;
      const double taken =
          left[room] * std::exp(weights[i] + ways(i + 1, room - 1) - ways(i, room));
      left[room] *= std::exp(ways(i + 1, room) - ways(i, room));
      left[room - 1] += taken;
      hits[i] = std::min(1.0, hits[i] + taken);
    }
  }
  return KeyHits(rates, std::move(hits));
}

}  // namespace

Result<KeyHits> FiniteLease(std::span<const double> rates, size_t capacity, double term) {
  std::vector<double> unlimited(rates.size());
  std::vector<double> weights(rates.size());
  for (size_t i = 0; i < rates.size(); ++i) {
    unlimited[i] = -std::expm1(-rates[i] * term);
    weights[i] = rates[i] * term + std::log(unlimited[i]);
  }
  if (capacity >= rates.size() || term == 0) return KeyHits(rates, std::move(unlimited));
  return Solve(rates, std::move(weights), capacity, /*vacancy=*/0);
}

Result<KeyHits> RandomEviction(std::span<const double> rates, size_t capacity) {
  if (capacity >= rates.size()) return KeyHits::AllFit(rates);
  std::vector<double> weights(rates.size());
  for (size_t i = 0; i < rates.size(); ++i) weights[i] = std::log(rates[i]);
  return Solve(rates, std::move(weights), capacity, /*vacancy=*/kLogOfZero);
}

}  // namespace leasekv::model
