#pragma once

#include <array>
#include <bit>
#include <cmath>
#include <cstdint>

namespace leasekv::server {

// How far below the cap the mean of the leased bytes must stay, by Bernstein's inequality (Berger
// et al.): P[leased > mean + d] <= exp(-d² / (2 (Var + largest d / 3))).
//
// The server does not know each key's chance p of being leased, but Var = Σ size² p (1 - p) is
// below Σ size² p, which it can estimate from the records that it holds.
class Headroom {
 public:
  static constexpr double kOverflowChance = 1e-3;

  void Add(uint64_t size) {
    sum_of_squares_ += Square(size);
    if (counts_[std::bit_width(size - 1)]++ == 0) classes_ |= std::bit_ceil(size);
  }

  void Remove(uint64_t size) {
    sum_of_squares_ -= Square(size);
    if (--counts_[std::bit_width(size - 1)] == 0) classes_ &= ~std::bit_ceil(size);
  }

  // The d at which the bound is kOverflowChance, if this share of the records is under lease.
  uint64_t Bytes(double leased_share) const {
    const double log_odds = -std::log(kOverflowChance);
    const double linear = log_odds * static_cast<double>(std::bit_floor(classes_)) / 3;
    const double variance = leased_share * static_cast<double>(sum_of_squares_);
    return static_cast<uint64_t>(linear + std::sqrt(linear * linear + 2 * log_odds * variance));
  }

 private:
  static __uint128_t Square(uint64_t size) { return __uint128_t{size} * size; }

  __uint128_t sum_of_squares_ = 0;
  // Records by the power of two that their size rounds up to, and a bit for each such power in use.
  std::array<uint32_t, 64> counts_{};
  uint64_t classes_ = 0;
};

}  // namespace leasekv::server
