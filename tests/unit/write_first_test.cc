// Loads whose writes come before their reads, and whose misses are final, beside LRU.

#include "common/zipf.h"
#include "model/plan/memory.h"
#include "tests/support/lru.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

enum class Past { kNothing, kFills };

// Whether GETs are one-sided, the time that a call takes, and what the cache was doing before.
using Conditions = std::tuple<bool, Duration, Past>;

class WriteFirst : public testing::TestWithParam<Conditions> {
 protected:
  static constexpr uint64_t kMemory = 2 * kMiB;
  static constexpr size_t kKeyBytes = 10;
  static constexpr size_t kValueBytes = 200;
  static constexpr uint64_t kOtherKeys = 1'000'000;
  static constexpr uint64_t kFilledKeys = 2'000'000;

  WriteFirst() {
    if (std::get<Past>(GetParam()) == Past::kNothing) return;
    for (uint64_t i = 0; i < 10 * room; ++i) ReadOrFill(kFilledKeys + zipf.Draw(random));
    rig.clock().SleepFor(1h);
    StartCounting();
  }

  static std::string NameOf(uint64_t key) { return StrCat(1'000'000'000 + key); }
  uint64_t Share(double share) const { return std::llround(share * static_cast<double>(room)); }

  void Write(uint64_t key, size_t size = kValueBytes) {
    rig.clock().SleepFor(std::get<Duration>(GetParam()));
    EXPECT_TRUE(client->Set(NameOf(key), std::string(size, 'v')).ok());
    lru.Misses(key);
  }

  bool Read(uint64_t key) {
    rig.clock().SleepFor(std::get<Duration>(GetParam()));
    const bool hit = client->Get(NameOf(key), &value).ok();
    ++reads;
    hits += hit ? 1 : 0;
    lru_hits += lru.Holds(key) && !lru.Misses(key) ? 1 : 0;
    return hit;
  }

  void ReadOrFill(uint64_t key) { Read(key) ? void(lru.Misses(key)) : Write(key); }

  void StartCounting() { reads = hits = lru_hits = 0; }

  void ExpectLevelWithLru() const {
    EXPECT_GT(lru_hits / reads, 0.9);
    EXPECT_GT(hits / reads, lru_hits / reads - 0.02);
  }

  Rig rig{kMemory};
  const uint64_t room = model::RoomIn(kMemory) / model::RecordBytes(kKeyBytes, kValueBytes);
  std::unique_ptr<Client> client = rig.NewClient({.one_sided_gets = std::get<bool>(GetParam())});
  Lru lru{room};
  Zipf zipf{10 * room, 0.9};
  Random random{1};
  std::string value;
  double reads = 0;
  double hits = 0;
  double lru_hits = 0;
};

INSTANTIATE_TEST_SUITE_P(Conditions, WriteFirst,
                         testing::Values(Conditions(true, 2us, Past::kNothing),
                                         Conditions(true, 5ms, Past::kFills),
                                         Conditions(false, 20us, Past::kFills),
                                         Conditions(false, 5ms, Past::kNothing)));

TEST_P(WriteFirst, EachKeyIsReadOnceAfterAFifthOfTheMemoryIsWritten) {
  for (uint64_t i = 0; i < 3 * room; ++i) {
    Write(i);
    if (i >= Share(0.2)) Read(i - Share(0.2));
  }
  ExpectLevelWithLru();
}

// LRU itself hits a quarter of these, since it keeps the keys that have had their read.
TEST_P(WriteFirst, EachKeyIsReadOnceAfterFourFifthsOfTheMemoryAreWritten) {
  for (uint64_t i = 0; i < 3 * room; ++i) {
    if (i == 2 * room) StartCounting();
    Write(i);
    if (i >= Share(0.8)) Read(i - Share(0.8));
  }
  EXPECT_GT(hits / reads, 0.98);
}

TEST_P(WriteFirst, BatchesOfMixedSizesAreReadOnceTheyAreWritten) {
  for (uint64_t first = 0, end = 0; first < room; first = end) {
    for (uint64_t bytes = 0; bytes < model::RoomIn(kMemory) * 0.8; ++end) {
      const size_t size = random.Below(uint64_t{16} << random.Below(10));
      Write(end, size);
      bytes += model::RecordBytes(kKeyBytes, size);
    }
    for (uint64_t key = first; key < end; ++key) Read(key);
  }
  EXPECT_GT(hits / reads, 0.98);
}

TEST_P(WriteFirst, BatchesAreReadOnceTheyAreWritten) {
  for (uint64_t first = 0; first < 3 * room; first += Share(0.8)) {
    for (uint64_t i = 0; i < Share(0.8); ++i) Write(first + i);
    for (uint64_t i = 0; i < Share(0.8); ++i) Read(first + i);
  }
  ExpectLevelWithLru();
  EXPECT_EQ(Stat(*client, "evictions_unread"), 0);
}

TEST_P(WriteFirst, LoginsAreReadSoonAndAgainMuchLater) {
  for (uint64_t i = 0; i < 3 * room; ++i) {
    Write(i);
    if (i >= Share(0.01)) Read(i - Share(0.01));
    if (i >= Share(0.4)) Read(i - Share(0.4));
  }
  ExpectLevelWithLru();
}

TEST_P(WriteFirst, ANewVersionOfATableDisplacesTheOldest) {
  const uint64_t rows = Share(0.45);
  for (uint64_t version = 0; version < 5; ++version) {
    for (uint64_t row = 0; row < rows; ++row) {
      Write(version * rows + row);
      if (version > 0 && row % 4 == 0) Read((version - 1) * rows + random.Below(rows));
    }
    for (uint64_t i = 0; i < 5 * rows; ++i) Read(version * rows + random.Below(rows));
  }
  ExpectLevelWithLru();
}

TEST_P(WriteFirst, AStreamOfWritesSparesATableThatIsInUse) {
  const uint64_t rows = Share(0.3);
  for (uint64_t row = 0; row < rows; ++row) Write(kOtherKeys + row);
  for (uint64_t i = 0; i < 3 * room; ++i) {
    Write(i);
    for (int read = 0; read < 3; ++read) Read(kOtherKeys + random.Below(rows));
  }
  ExpectLevelWithLru();
}

TEST_P(WriteFirst, KeysThatAreLookedUpBeforeTheirWriteAreKeptOnceTheirMissesProveFinal) {
  for (uint64_t i = 0; i < 4 * room; ++i) {
    if (i == 5 * room / 2) StartCounting();
    EXPECT_THAT(client->Get(NameOf(i), &value), Is(Code::kNotFound));
    Write(i);
    if (i >= Share(0.45)) Read(i - Share(0.45));
  }
  ExpectLevelWithLru();
}

TEST_P(WriteFirst, OtherKeysRefillsDoNotHideThatSomeMissesAreFinal) {
  double lost_writes = 0;
  for (uint64_t i = 0; i < 3 * room; ++i) {
    if (i == room) lost_writes = 0;
    EXPECT_THAT(client->Get(NameOf(i), &value), Is(Code::kNotFound));
    Write(i);
    if (i >= Share(0.15)) lost_writes += Read(i - Share(0.15)) ? 0 : 1;
    for (int read = 0; read < 3; ++read) ReadOrFill(kFilledKeys + zipf.Draw(random));
  }
  EXPECT_LT(lost_writes / (2 * room), 0.02);
}

TEST_P(WriteFirst, FillsKeepTheirGainBesideWritesThatAreReadLater) {
  double lost_writes = 0;
  for (uint64_t i = 0; i < 2 * room; ++i) {
    if (i == room) StartCounting();
    Write(i);
    if (i >= Share(0.05)) lost_writes += Read(i - Share(0.05)) ? 0 : 1;
    for (int read = 0; read < 10; ++read) ReadOrFill(kFilledKeys + zipf.Draw(random));
  }
  EXPECT_EQ(lost_writes, 0);
  EXPECT_GT(hits / reads, lru_hits / reads + 0.02);
}

TEST_P(WriteFirst, KeysThatAreEvictedUnreadAreCounted) {
  for (uint64_t i = 0; i < 3 * room; ++i) {
    Write(i);
    if (i % 4 == 0) Read(i);
  }
  EXPECT_NEAR(Stat(*client, "evictions_unread") / (2 * room), 0.75, 0.02);
}

}  // namespace
}  // namespace leasekv::server
