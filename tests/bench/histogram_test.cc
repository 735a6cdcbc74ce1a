#include "common/histogram.h"

#include <gtest/gtest.h>

#include "common/random.h"

namespace leasekv {
namespace {

TEST(HistogramTest, EmptyGivesZeros) {
  Histogram histogram;
  histogram.Record(7, 0);
  EXPECT_EQ(histogram.count(), 0);
  EXPECT_EQ(histogram.min(), 0);
  EXPECT_EQ(histogram.max(), 0);
  EXPECT_EQ(histogram.Quantile(0.5), 0);
}

TEST(HistogramTest, SmallValuesAreExact) {
  Histogram histogram;
  for (uint64_t value = 0; value < 256; ++value) histogram.Record(value, 2);
  for (uint64_t value = 0; value < 256; ++value) {
    EXPECT_EQ(histogram.Quantile(static_cast<double>(value + 1) / 256), value);
  }
}

TEST(HistogramTest, MergedQuantilesAreWithinTheStatedErrorAtEveryScale) {
  Random random(1);
  std::vector<uint64_t> values = {0, UINT64_MAX};
  while (values.size() < 65'536) {
    const uint64_t shift = random.Below(64);
    values.push_back(random.Next() >> shift);
  }
  Histogram histogram;
  Histogram other;
  for (const uint64_t value : values) (value % 2 == 0 ? histogram : other).Record(value);
  histogram.Merge(other);
  histogram.Merge(Histogram());

  std::sort(values.begin(), values.end());
  EXPECT_EQ(histogram.count(), values.size());
  EXPECT_EQ(histogram.Quantile(0), 0);
  EXPECT_EQ(histogram.Quantile(1), UINT64_MAX);
  for (size_t rank = 64; rank < values.size(); rank += 64) {
    const auto exact = static_cast<double>(values[rank - 1]);
    const uint64_t found = histogram.Quantile(static_cast<double>(rank) / 65'536);
    EXPECT_NEAR(static_cast<double>(found), exact, 0.004 * exact) << rank;
  }
}

TEST(HistogramTest, CountsExactlyBelowPowersOfTwo) {
  Histogram histogram;
  for (const uint64_t value : {1023, 1024, 2047, 2048}) histogram.Record(value);
  EXPECT_EQ(histogram.CountBelow(512), 0);
  EXPECT_EQ(histogram.CountBelow(1024), 1);
  EXPECT_EQ(histogram.CountBelow(2048), 3);
}

}  // namespace
}  // namespace leasekv
