#include <gtest/gtest.h>

#include <cmath>
#include <numeric>

#include "bench/insert_sequence.h"
#include "bench/record_chooser.h"

namespace leasekv::bench {
namespace {

constexpr size_t kDraws = 200'000;

std::string KeyOf(uint64_t record, const KeyFormat& format = {}) {
  RecordKey key;
  key.Assign(format.NumberOf(record), format.min_digits);
  return std::string(key.view());
}

double SumOfWeights(uint64_t items, double alpha) {
  double sum = 0;
  for (uint64_t k = items; k >= 1; --k) sum += std::pow(k, -alpha);
  return sum;
}

// How often each of the `readable` records is drawn.
std::vector<double> Frequencies(const Workload& workload, uint64_t readable) {
  Random random(1);
  std::vector<uint64_t> records(kDraws);
  RecordChooser(workload).Draw(random, readable, records);
  std::vector<double> frequencies(readable);
  for (const uint64_t record : records) frequencies.at(record) += 1.0 / kDraws;
  return frequencies;
}

double FiveSigma(double share) { return 5 * std::sqrt(share * (1 - share) / kDraws) + 1e-9; }

TEST(RecordKeyTest, MatchesTheKeysThatYcsbLoads) {
  EXPECT_EQ(KeyOf(0), "user6284781860667377211");
  EXPECT_EQ(KeyOf(1), "user8517097267634966620");
  EXPECT_EQ(KeyOf(2), "user1820151046732198393");
}

TEST(RecordKeyTest, HashesNumbersOfEveryLengthAsFnvDoes) {
  for (uint64_t number = 0xfedcba9876543210; number != 0; number >>= 1) {
    uint64_t hash = 14695981039346656037U;
    for (const uint8_t byte : std::bit_cast<std::array<uint8_t, 8>>(number))
      hash = (hash ^ byte) * 1099511628211;
    EXPECT_EQ(YcsbHash(number), std::abs(static_cast<int64_t>(hash))) << number;
  }
}

TEST(RecordKeyTest, WritesNumbersOfEveryLength) {
  Random random(1);
  RecordKey key;
  for (int i = 0; i < 100'000; ++i) {
    const uint64_t number = random.Next() >> (i % 64);
    key.Assign(number, 1);
    ASSERT_EQ(key.view(), StrCat("user", number));
  }
  EXPECT_EQ(KeyOf(100'000'000, {.hashed = false}), "user100000000");
  EXPECT_EQ(KeyOf(42, {.hashed = false, .min_digits = 5}), "user00042");
  EXPECT_EQ(KeyOf(0, {.min_digits = 24}), "user000006284781860667377211");
}

TEST(ZipfTest, EachRankHasItsExactShare) {
  for (const double alpha : {0.0, 0.5, 0.99, 1 - 1e-13, 1.0, 1.2, 3.0, 500.0, 1e300}) {
    for (const uint64_t items : {1, 2, 20}) {
      const auto frequencies = Frequencies(
          {.distribution = Distribution::kZipf, .alpha = alpha, .records = items}, items);
      for (uint64_t rank = 0; rank < items; ++rank) {
        const double share = std::pow(rank + 1, -alpha) / SumOfWeights(items, alpha);
        EXPECT_NEAR(frequencies[rank], share, FiveSigma(share)) << alpha << " " << rank;
      }
    }
  }
}

TEST(ZipfTest, ReachesTheTailOfAHundredMillionItems) {
  const Zipf zipf(100'000'000, 1);
  Random random(1);
  double in_last_decade = 0;
  for (size_t i = 0; i < kDraws; ++i) in_last_decade += zipf.Draw(random) >= 10'000'000 ? 1 : 0;
  const double share = std::log(10) / (std::log(1e8) + 0.5772157);
  EXPECT_NEAR(in_last_decade / kDraws, share, FiveSigma(share));
}

TEST(YcsbZipfianTest, ZetaMatchesTheSumAndYcsbsConstant) {
  for (const uint64_t items : {1, 2, 63, 64, 65, 100'000}) {
    EXPECT_NEAR(YcsbZeta(items), SumOfWeights(items, 0.99), 1e-11) << items;
  }
  EXPECT_NEAR(YcsbZeta(10'000'000'000), 26.46902820178302, 1e-8);
}

TEST(YcsbZipfianTest, RanksFollowGraysFormula) {
  constexpr double kItems = 1e10 + 1;
  constexpr double kZeta = 26.46902820178302;
  const double zeta2 = SumOfWeights(2, 0.99);
  const double eta = (1 - std::pow(2 / kItems, 0.01)) / (1 - zeta2 / kZeta);
  const YcsbZipfian zipfian = YcsbZipfian::ForScrambling();
  Random random(1);
  for (int i = 0; i < 10'000; ++i) {
    const double u = random.Fraction();
    const double tail = std::floor(kItems * std::pow(eta * u - eta + 1, 1 / (1 - 0.99)));
    const double expected = u * kZeta < zeta2 ? std::min(std::floor(u * kZeta), 1.0) : tail;
    ASSERT_EQ(zipfian.Rank(u), static_cast<uint64_t>(expected)) << u;
  }
}

TEST(RecordChooserTest, ScrambledPutsTheTopRanksWhereYcsbDoes) {
  constexpr uint64_t kRecords = 100'000;
  const auto frequencies =
      Frequencies({.distribution = Distribution::kYcsb, .records = kRecords}, kRecords);
  EXPECT_NEAR(frequencies[6284781860667377211 % (kRecords + 1)], 0.0378, FiveSigma(0.0378));
  EXPECT_NEAR(frequencies[8517097267634966620 % (kRecords + 1)], 0.0190, FiveSigma(0.0190));
}

TEST(RecordChooserTest, ScrambledReachesInsertedRecordsButNoneBeyond) {
  const auto frequencies = Frequencies({.mix = {.read = 1, .insert = 1},
                                        .distribution = Distribution::kYcsb,
                                        .records = 100,
                                        .operations = kUnlimited},
                                       200);
  EXPECT_GT(std::accumulate(frequencies.begin() + 100, frequencies.end(), 0.0), 0.25);
}

TEST(RecordChooserTest, UniformCoversTheLoadedRecordsEvenly) {
  const auto frequencies = Frequencies({.distribution = Distribution::kUniform, .records = 10}, 11);
  for (size_t i = 0; i < 10; ++i) EXPECT_NEAR(frequencies[i], 0.1, FiveSigma(0.1));
}

TEST(RecordChooserTest, LatestFavoursTheNewestRecord) {
  const Workload workload = {.distribution = Distribution::kLatest, .records = 1};
  for (const uint64_t readable : {3, 4, 1000}) {
    const auto frequencies = Frequencies(workload, readable);
    const double newest = 1 / SumOfWeights(readable - 1, 0.99);
    EXPECT_NEAR(frequencies[readable - 1], newest, FiveSigma(newest));
    EXPECT_NEAR(frequencies[readable - 2], newest * std::pow(2, -0.99), FiveSigma(newest));
  }
  EXPECT_NEAR(Frequencies(workload, 1)[0], 1, 1e-9);
}

TEST(InsertSequenceTest, AnInsertInFlightHidesLaterOnes) {
  InsertSequence inserts(10);
  for (uint64_t record = 10; record < 14; ++record) EXPECT_EQ(inserts.Claim(), record);
  inserts.Acknowledge(13);
  inserts.Acknowledge(11);
  EXPECT_EQ(inserts.readable(), 10);
  inserts.Acknowledge(10);
  EXPECT_EQ(inserts.readable(), 12);
  inserts.Acknowledge(12);
  EXPECT_EQ(inserts.readable(), 14);
}

}  // namespace
}  // namespace leasekv::bench
