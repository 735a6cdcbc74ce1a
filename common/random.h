#pragma once

#include <cstdint>

#include "common/hash.h"

namespace leasekv {

// SplitMix64. Successive draws depend on each other by one addition only, so they pipeline.
class Random {
 public:
  // Each `stream` of a seed starts at an unrelated point of the sequence.
  explicit Random(uint64_t seed, uint64_t stream = 0) : state_(Mix(Mix(seed) + stream)) {}

  uint64_t Next() { return Mix(state_ += 0x9e3779b97f4a7c15); }

  // Uniform on [0, count).
  uint64_t Below(uint64_t count) { return Spread(Next(), count); }

  // Uniform on [0, 1).
  double Fraction() { return static_cast<double>(static_cast<int64_t>(Next() >> 11)) * 0x1p-53; }

 private:
  static uint64_t Mix(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
  }

  uint64_t state_;
};

}  // namespace leasekv
