#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <limits>
#include <vector>

namespace leasekv {

// Counts values in log-linear buckets: exact below 256, and within 0.4% above. Not thread-safe:
// give each thread its own and merge them.
class Histogram {
 public:
  void Record(uint64_t value, uint64_t times = 1) {
    if (times == 0) return;
    buckets_[BucketOf(value)] += times;
    count_ += times;
    min_ = std::min(min_, value);
    max_ = std::max(max_, value);
  }

  void Merge(const Histogram& other) {
    for (size_t i = 0; i < kBuckets; ++i) buckets_[i] += other.buckets_[i];
    count_ += other.count_;
    min_ = std::min(min_, other.min_);
    max_ = std::max(max_, other.max_);
  }

  uint64_t count() const { return count_; }

  // These two are exact, and zero when nothing was recorded.
  uint64_t min() const { return std::min(min_, max_); }
  uint64_t max() const { return max_; }

  // The smallest value that at least `fraction` of the recorded ones do not exceed.
  uint64_t Quantile(double fraction) const {
    const double rank = std::ceil(fraction * static_cast<double>(count_));
    if (rank <= 1) return min();
    if (rank >= static_cast<double>(count_)) return max_;
    size_t bucket = 0;
    for (uint64_t seen = buckets_[0]; static_cast<double>(seen) < rank;) seen += buckets_[++bucket];
    return std::clamp(Middle(bucket), min_, max_);
  }

  // How many values lie in the buckets below that of `limit`. Exact for a power of two.
  uint64_t CountBelow(uint64_t limit) const {
    uint64_t below = 0;
    for (size_t i = 0; i < BucketOf(limit); ++i) below += buckets_[i];
    return below;
  }

 private:
  static constexpr int kStepBits = 7;
  static constexpr uint64_t kStepsPerOctave = uint64_t{1} << kStepBits;
  static constexpr size_t kBuckets = (64 - kStepBits + 1) * kStepsPerOctave;

  static size_t BucketOf(uint64_t value) {
    const int dropped_bits = 63 - kStepBits - std::countl_zero(value | kStepsPerOctave);
    return dropped_bits * kStepsPerOctave + (value >> dropped_bits);
  }

  static uint64_t Middle(size_t bucket) {
    const size_t dropped_bits = std::max<size_t>(bucket / kStepsPerOctave, 1) - 1;
    const uint64_t lowest = (bucket - dropped_bits * kStepsPerOctave) << dropped_bits;
    return lowest + (uint64_t{1} << dropped_bits) / 2;
  }

  std::vector<uint64_t> buckets_ = std::vector<uint64_t>(kBuckets);
  uint64_t count_ = 0;
  uint64_t min_ = std::numeric_limits<uint64_t>::max();
  uint64_t max_ = 0;
};

}  // namespace leasekv
