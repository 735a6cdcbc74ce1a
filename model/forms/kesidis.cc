// Kesidis's caches that keep their keys in order, and his tree of random-eviction caches.

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "model/forms/exact.h"

namespace leasekv::model {
namespace {

constexpr size_t kMostLruCells = 200'000;         // Keys times the rank that is evicted.
constexpr size_t kMostKeySets = 5'000'000;        // For CLIMB and sized LRU: all that might fit.
constexpr size_t kMostLeafCells = 10'000'000;     // The ways to fill a leaf, times its capacity.
constexpr size_t kMostJointStates = 100'000'000;  // The ways to fill all the leaves.

// The number of sets of `size` keys among `keys`. It is a double because it may be astronomical.
double CountSets(size_t keys, size_t size) {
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

Status CheckSetCount(size_t keys, size_t largest) {
  double sets = 0;
  for (size_t size = 1; size <= largest; ++size) {
    sets += CountSets(keys, size);
    if (sets > kMostKeySets) {
      return Error(Code::kInvalidArgument, "too large to solve exactly: ", keys,
                   " keys in a cache of up to ", largest, " make more than the limit of ",
                   kMostKeySets, " sets of keys; use fewer keys or less capacity, or simulate");
    }
  }
  return {};
}

// For each key, the chance that fewer than `capacity` of the others are requested, when key i is
// requested with the chance `requested[i]`.
std::vector<double> FewOthersRequested(std::span<const double> requested, size_t capacity) {
  const size_t keys = requested.size();
  // at_most[i * capacity + n]: at most n of the keys from i on are requested.
  std::vector<double> at_most((keys + 1) * capacity, 1);
  for (size_t i = keys; i-- > 0;) {
    const double* later = &at_most[(i + 1) * capacity];
    double* row = &at_most[i * capacity];
    row[0] = later[0] * (1 - requested[i]);
    for (size_t n = 1; n < capacity; ++n)
      row[n] = later[n] + requested[i] * (later[n - 1] - later[n]);
  }
  std::vector<double> few(keys);
  std::vector<double> earlier(capacity);  // Exactly n of the keys before i are requested.
  earlier[0] = 1;
  for (size_t i = 0; i < keys; ++i) {
    const double* later = &at_most[(i + 1) * capacity];
    double sum = 0;
    for (size_t n = capacity; n-- > 0;) {
      sum += earlier[n] * later[capacity - 1 - n];
      earlier[n] += requested[i] * ((n > 0 ? earlier[n - 1] : 0) - earlier[n]);
    }
    few[i] = sum;
  }
  return few;
}

size_t RequestedKeys(const Leaf& leaf) {
  return leaf.rates.size() - std::count(leaf.rates.begin(), leaf.rates.end(), 0.0);
}

struct LeafState {
  double probability = 0;
  double miss_rate = 0;
  double missed_last = 0;  // The chance of this state, and that the root's key came from here.
};

// In the order of ForEachSet.
std::vector<LeafState> ListStates(const Leaf& leaf) {
  const RankedKeys ranked(leaf.rates);
  std::vector<LeafState> states;
  double total = 0;
  ForEachSet(RequestedKeys(leaf), leaf.capacity, [&](std::span<const size_t> members) {
    states.push_back({ranked.RelativeProduct(members), ranked.RateOutside(members)});
    total += states.back().probability;
  });
  for (LeafState& state : states) state.probability /= total;
  return states;
}

// Visits every joint state of `leaves`, given the probability and the miss rate of the leaves
// before them. Returns the sum over those states of probability / total miss rate.
double ShareOutMisses(std::span<std::vector<LeafState>> leaves, double probability,
                      double miss_rate) {
  if (leaves.empty()) return probability / miss_rate;
  double sum = 0;
  for (LeafState& state : leaves.front()) {
    const double part = ShareOutMisses(leaves.subspan(1), probability * state.probability,
                                       miss_rate + state.miss_rate);
    state.missed_last += part * state.miss_rate;
    sum += part;
  }
  return sum;
}

}  // namespace

// A key is cached if fewer than `capacity` others were requested since it last was. Integrating
// over that age gives the paper's sum over all orders in polynomial time. In the logarithm of the
// age the integrand is smooth and no narrower than 1/sqrt(capacity), so the trapezium rule is exact
// to rounding.
Result<KeyHits> Lru(std::span<const double> rates, size_t capacity) {
  const size_t keys = rates.size();
  if (capacity >= keys) return KeyHits::AllFit(rates);
  if (capacity > kMostLruCells / keys) {
    return Error(Code::kInvalidArgument, "too large to solve exactly: ", keys, " keys times ",
                 capacity, " ranks is over the limit of ", kMostLruCells,
                 "; optimal_term approximates a large LRU cache closely");
  }
  const double youngest = 1e-14 / std::accumulate(rates.begin(), rates.end(), 0.0);
  const double oldest = 40 / *std::min_element(rates.begin(), rates.end());
  const double step = 0.5 / std::sqrt(static_cast<double>(capacity) + 4);
  const auto steps = static_cast<int>(std::log(oldest / youngest) / step);

  std::vector<double> hits(keys);
  std::vector<double> requested(keys);
  for (int n = 0; n <= steps; ++n) {
    const double age = youngest * std::exp(n * step);
    for (size_t i = 0; i < keys; ++i) requested[i] = -std::expm1(-rates[i] * age);
    const std::vector<double> few = FewOthersRequested(requested, capacity);
    if (*std::max_element(few.begin(), few.end()) < 1e-30) break;
    for (size_t i = 0; i < keys; ++i) {
      hits[i] = std::min(1.0, hits[i] + step * rates[i] * age * (1 - requested[i]) * few[i]);
    }
  }
  return KeyHits(rates, std::move(hits));
}

// In the stationary law the first k ranks are those of LRU. The factors of the later ranks sum to 1
// over the orders of any set, so the other keys are all equally likely to fill them.
Result<KeyHits> Kru(std::span<const double> rates, size_t capacity, size_t k) {
  if (k < 1 || k > capacity) {
    return Error(Code::kInvalidArgument, "k is the rank to evict, so give one from 1 to the ",
                 "capacity, ", capacity, ", not ", k);
  }
  if (capacity >= rates.size()) return KeyHits::AllFit(rates);
  LEASEKV_ASSIGN_OR_RETURN(KeyHits front, Lru(rates, k));
  const double behind = static_cast<double>(capacity - k) / static_cast<double>(rates.size() - k);
  for (double& hit : front.per_key) hit += (1 - hit) * behind;
  return KeyHits(rates, std::move(front.per_key));
}

// An order's weight, the product of rate^(capacity + 1 - rank), is also the product over its
// prefixes of all the rates in each.
Result<KeyHits> Climb(std::span<const double> rates, size_t capacity) {
  if (capacity >= rates.size()) return KeyHits::AllFit(rates);
  LEASEKV_RETURN_IF_ERROR(CheckSetCount(rates.size(), capacity));
  const RankedKeys ranked(rates);
  std::vector<double> hits(rates.size());
  double total = 0;
  GrowSets(rates.size(), capacity, 1, [&](auto members, auto without) {
    const double weight =
        ranked.RelativeProduct(members) * std::accumulate(without.begin(), without.end(), 0.0);
    if (members.size() == capacity) {
      total += weight;
      for (const size_t key : members) hits[ranked.Original(key)] += weight;
    }
    return weight;
  });
  for (double& hit : hits) hit /= total;
  return KeyHits(rates, std::move(hits));
}

Result<KeyHits> SizedLru(std::span<const double> rates, std::span<const double> sizes,
                         double capacity) {
  capacity *= 1 + 1e-14;  // Sizes such as 0.1 and 0.2 must fit in 0.3.
  std::vector<double> smallest_first(sizes.begin(), sizes.end());
  std::sort(smallest_first.begin(), smallest_first.end());
  std::partial_sum(smallest_first.begin(), smallest_first.end(), smallest_first.begin());
  const size_t most = std::upper_bound(smallest_first.begin(), smallest_first.end(), capacity) -
                      smallest_first.begin();
  if (most == rates.size()) return KeyHits::AllFit(rates);
  LEASEKV_RETURN_IF_ERROR(CheckSetCount(rates.size(), most));

  // A set's value is the chance that its keys are the most recent, over the rate of the others.
  // Times another key's rate, that is the chance that this key comes next.
  const RankedKeys ranked(rates);
  std::vector<double> hits(rates.size());
  GrowSets(rates.size(), most, 1 / ranked.RateOutside({}), [&](auto members, auto without) {
    double bytes = 0;
    for (const size_t key : members) bytes += sizes[ranked.Original(key)];
    if (bytes > capacity) return 0.0;
    double most_recent = 0;
    for (size_t m = 0; m < members.size(); ++m) {
      const size_t last = ranked.Original(members[m]);
      hits[last] += without[m] * rates[last];
      most_recent += without[m] * rates[last];
    }
    return most_recent / ranked.RateOutside(members);
  });
  return KeyHits(rates, std::move(hits));
}

Result<std::vector<double>> RandomTree(std::span<const Leaf> leaves) {
  // A leaf with room for all of its keys never misses, so it sends nothing to the root.
  std::vector<const Leaf*> missing;
  double joint_states = 1;
  for (const Leaf& leaf : leaves) {
    const size_t keys = RequestedKeys(leaf);
    if (leaf.capacity >= keys) continue;
    missing.push_back(&leaf);
    const double sets = CountSets(keys, leaf.capacity);
    joint_states *= sets;
    if (joint_states > kMostJointStates ||
        sets * static_cast<double>(leaf.capacity) > kMostLeafCells) {
      return Error(Code::kInvalidArgument, "too large to solve exactly: the limit is ",
                   kMostJointStates, " ways to fill the leaves, and ", kMostLeafCells,
                   " for one leaf's ways times its capacity; use fewer keys or leaves");
    }
  }
  if (missing.empty()) {
    return Error(Code::kInvalidArgument, "no leaf ever misses, so the root sees no request: ",
                 "make one of the capacities less than the number of keys");
  }

  std::vector<std::vector<LeafState>> states(missing.size());
  for (size_t q = 0; q < missing.size(); ++q) states[q] = ListStates(*missing[q]);
  ShareOutMisses(states, 1, 0);

  // A leaf is reversible, so each key in it is equally likely to be the one that came last.
  std::vector<double> root_holds(missing.front()->rates.size());
  for (size_t q = 0; q < missing.size(); ++q) {
    const Leaf& leaf = *missing[q];
    const RankedKeys ranked(leaf.rates);
    auto state = states[q].begin();
    ForEachSet(RequestedKeys(leaf), leaf.capacity, [&](std::span<const size_t> members) {
      const double each = state++->missed_last / static_cast<double>(leaf.capacity);
      for (const size_t key : members) root_holds[ranked.Original(key)] += each;
    });
  }
  return root_holds;
}

}  // namespace leasekv::model
