#pragma once

#include <algorithm>
#include <cstdint>

namespace leasekv::bench {

// The sum of k^-0.99 for k from 1 to `items`, in constant time.
double YcsbZeta(uint64_t items);

// The approximation to Zipf(0.99) that YCSB uses, from Gray et al., SIGMOD 1994: ranks 0 and 1
// have their exact shares and the others follow a continuous curve.
class YcsbZipfian {
 public:
  explicit YcsbZipfian(uint64_t items) : YcsbZipfian(items, YcsbZeta(items)) {}

  // The one behind YCSB's "zipfian" distribution, which has 10^10 items whatever the records.
  static YcsbZipfian ForScrambling();

  uint64_t items() const { return items_; }

  // The rank in [0, items) for a `fraction` drawn uniformly from [0, 1). It has no branches,
  // which would be unpredictable.
  uint64_t Rank(double fraction) const {
    const double curve = scale_ * HundredthPower(eta_ * fraction - eta_ + 1);
    const uint64_t tail = std::min<uint64_t>(static_cast<int64_t>(curve), items_ - 1);
    const auto past_first = static_cast<uint64_t>(fraction >= share_of_first_);
    const auto past_second = static_cast<uint64_t>(fraction >= share_of_first_two_);
    return past_first + past_second * (tail - 1);
  }

 private:
  YcsbZipfian(uint64_t items, double zeta);

  // The curve's exponent, 1 / (1 - 0.99), is 100, so eight multiplications replace std::pow.
  static double HundredthPower(double x) {
    const double x2 = x * x;
    const double x5 = x2 * x2 * x;
    const double x10 = x5 * x5;
    const double x25 = x10 * x10 * x5;
    const double x50 = x25 * x25;
    return x50 * x50;
  }

  uint64_t items_;
  double scale_;
  double share_of_first_;
  double share_of_first_two_;
  double eta_;
};

}  // namespace leasekv::bench
