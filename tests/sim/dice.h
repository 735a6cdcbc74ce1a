#pragma once

#include <cmath>
#include <initializer_list>

#include "common/clock.h"
#include "common/random.h"

namespace leasekv::sim {

inline Duration Scale(Duration duration, double factor) {
  return Duration(static_cast<int64_t>(static_cast<double>(duration.count()) * factor));
}

// A run's only source of chance.
class Dice : public Random {
 public:
  using Random::Random;

  bool Chance(double probability) { return probability > 0 && Fraction() < probability; }
  uint64_t Between(uint64_t low, uint64_t high) { return low + Below(high - low + 1); }

  // Never zero, so that an effect comes after its cause.
  Duration UpTo(Duration longest) { return 1ns + Scale(longest, Fraction()); }

  // Each order of magnitude is as likely as any other.
  double Magnitude(double low, double high) { return low * std::pow(high / low, Fraction()); }

  template <typename T>
  T OneOf(std::initializer_list<T> choices) {
    return choices.begin()[Below(choices.size())];
  }

  // An index, as likely as its weight. Some weight must be positive.
  template <typename Weights>
  size_t Weighted(const Weights& weights) {
    uint64_t total = 0;
    for (const uint64_t weight : weights) total += weight;
    size_t index = 0;
    for (uint64_t left = Below(total); left >= weights[index]; ++index) left -= weights[index];
    return index;
  }
};

}  // namespace leasekv::sim
