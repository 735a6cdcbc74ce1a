#pragma once

#include <algorithm>
#include <numeric>
#include <span>
#include <vector>

namespace leasekv::model {

// The number of sets of `size` keys among `keys`. It is a double because it may be astronomical.
inline double CountSets(size_t keys, size_t size) {
  double count = 1;
  for (size_t i = 1; i <= std::min(size, keys - size); ++i) {
    count = count * static_cast<double>(keys - i + 1) / static_cast<double>(i);
  }
  return count;
}

// Calls `visit` with each set of `size` keys, its members ascending, in colexicographic order.
template <typename Visitor>
void ForEachSet(size_t keys, size_t size, const Visitor& visit) {
  std::vector<size_t> members(size);
  std::iota(members.begin(), members.end(), 0);
  while (true) {
    visit(std::span<const size_t>(members));
    size_t moved = 0;
    for (; moved + 1 < size && members[moved] + 1 == members[moved + 1]; ++moved) {
      members[moved] = moved;
    }
    if (++members[moved] == keys) return;
  }
}

// Computes a value for each set of 1 to `largest` keys, smaller sets first, as
// `value(members, without)`. There `without[m]` is the value of the set less its m-th member, and
// the empty set's is `empty`. This sums over the orders of each set without listing them.
template <typename Function>
void GrowSets(size_t keys, size_t largest, double empty, const Function& value) {
  std::vector<std::vector<size_t>> choose(keys + 1, std::vector<size_t>(largest + 1));
  for (size_t n = 0; n <= keys; ++n) {
    choose[n][0] = 1;
    for (size_t k = 1; n > 0 && k <= largest; ++k) {
      choose[n][k] = choose[n - 1][k - 1] + choose[n - 1][k];
    }
  }
  std::vector<double> smaller = {empty};
  for (size_t size = 1; size <= largest; ++size) {
    std::vector<double> values;
    values.reserve(choose[keys][size]);
    std::vector<double> without(size);
    ForEachSet(keys, size, [&](std::span<const size_t> members) {
      // A set's place in the order is the sum of C(its m-th member, m + 1).
      size_t place = 0;
      for (size_t m = 1; m < size; ++m) place += choose[members[m]][m];
      without[0] = smaller[place];
      for (size_t m = 1; m < size; ++m) {
        place += choose[members[m - 1]][m] - choose[members[m]][m];
        without[m] = smaller[place];
      }
      values.push_back(value(members, std::span<const double>(without)));
    });
    smaller = std::move(values);
  }
}

// Keys numbered from the most popular down.
class RankedKeys {
 public:
  explicit RankedKeys(std::span<const double> rates)
      : original_(rates.size()), rates_(rates.size()), rate_from_(rates.size() + 1) {
    std::iota(original_.begin(), original_.end(), 0);
    std::sort(original_.begin(), original_.end(),
              [&](size_t a, size_t b) { return rates[a] > rates[b]; });
    for (size_t key = rates.size(); key-- > 0;) {
      rates_[key] = rates[original_[key]];
      rate_from_[key] = rate_from_[key + 1] + rates_[key];
    }
  }

  // The key's place in the rates that were given.
  size_t Original(size_t key) const { return original_[key]; }

  // The total rate of all other keys. It adds up the ranges between the members, because
  // subtracting from the total would lose precision when the members get nearly all the requests.
  double RateOutside(std::span<const size_t> members) const {
    double rate = 0;
    size_t gap_start = 0;
    for (const size_t member : members) {
      rate += rate_from_[gap_start] - rate_from_[member];
      gap_start = member + 1;
    }
    return rate + rate_from_[gap_start];
  }

  // The product of the members' rates. To avoid overflow, it is divided by the same product for as
  // many of the most popular keys.
  double RelativeProduct(std::span<const size_t> members) const {
    double product = 1;
    for (size_t m = 0; m < members.size(); ++m) product *= rates_[members[m]] / rates_[m];
    return product;
  }

 private:
  std::vector<size_t> original_;
  std::vector<double> rates_;
  std::vector<double> rate_from_;
};

}  // namespace leasekv::model
