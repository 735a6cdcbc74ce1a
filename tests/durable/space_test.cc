// A store on a small disk of its own, and what compaction reads.

#include "tests/durable/bare_store.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

// The parameter is the size of the values.
class SmallDisk : public testing::TestWithParam<size_t> {
 protected:
  static constexpr uint64_t kCapacity = 80 * kMiB;

  void SetUp() override {
    store.disk.capacity = store.options.disk_bytes = kCapacity;
    store.options.sync = server::DiskOptions::Sync::kEverySecond;
    ASSERT_OK(store.Open());
  }
  void TearDown() override { EXPECT_EQ(store.disk.overflows, 0) << "the disk was filled"; }

  // In no order, so that every table overlaps every other.
  static std::string Name(uint64_t number) { return StrCat(Random(number).Next()); }
  static std::string Value(uint64_t number) { return Pattern(Name(number), 1, GetParam()); }

  Status Set(uint64_t number) {
    return store.Commit(BareStore::Put(Name(number), Value(number), expiry));
  }
  bool SetEventually(uint64_t number) {
    return Eventually([&] { return Set(number).ok() || (store.Tick().ok() && Set(number).ok()); });
  }

  // Until it stays full for a while.
  void Fill() {
    for (int refusals = 0; refusals < 20;) {
      const Status status = Set(count);
      if (status.ok()) {
        ++count;
        refusals = 0;
        continue;
      }
      ASSERT_THAT(status, Is(Code::kStorageError, "delete keys"));
      ASSERT_OK(store.Tick());
      SystemClock().SleepFor(20ms);
      if (count * GetParam() > kCapacity / 2) ++refusals;
      ASSERT_FALSE(patience.Passed()) << "it holds only " << count << " values";
    }
  }

  // Two fifths of what it held is more than any slack, so the space must have come back.
  void ExpectRoomAgain() {
    for (uint64_t i = 0; i < count * 2 / 5; ++i) ASSERT_TRUE(SetEventually(count + i)) << i;
  }

  BareStore store;
  uint64_t count = 0;
  proto::ServerTime expiry = proto::kNever;
  Deadline patience{SystemClock(), 200s};
};
INSTANTIATE_TEST_SUITE_P(WithValuesOf, SmallDisk, testing::Values(4000, 200'000),
                         testing::PrintToStringParamName());

TEST_P(SmallDisk, DeletingKeysMakesItWritableAgain) {
  ASSERT_NO_FATAL_FAILURE(Fill());
  for (uint64_t i = 0; i < count; i += 2) ASSERT_OK(store.Commit({Name(i)}));
  ExpectRoomAgain();
  for (uint64_t i = 0; i < count; ++i)
    ASSERT_TRUE(store.Get(Name(i)) == (i % 2 == 0 ? kMiss : Value(i))) << i;
}

TEST_P(SmallDisk, DeletingTheNewestKeysDoesSoAfterACrashToo) {
  ASSERT_NO_FATAL_FAILURE(Fill());
  store.Kill();
  ASSERT_OK(store.Open());
  for (uint64_t i = count / 2; i < count; ++i) ASSERT_OK(store.Commit({Name(i)}));
  store.Kill();
  ASSERT_OK(store.Open());
  ExpectRoomAgain();
}

TEST_P(SmallDisk, DeletingAFewKeysThatLieFarApartDoesSo) {
  ASSERT_NO_FATAL_FAILURE(Fill());
  std::vector<std::string> names(count);
  for (uint64_t i = 0; i < count; ++i) names[i] = Name(i);
  std::ranges::sort(names);
  const uint64_t few = 2 * kMiB / GetParam();
  std::vector<BareStore::Write> deletes;
  for (uint64_t i = 0; i < few; ++i)
    deletes.insert(deletes.end(), {{names[i]}, {names[count - 1 - i]}});
  ASSERT_OK(store.database->Write(deletes, /*record_time=*/false));
  for (uint64_t i = 0; i < few; ++i) ASSERT_TRUE(SetEventually(count + i)) << i;
}

TEST_P(SmallDisk, AFlushDoesSo) {
  ASSERT_NO_FATAL_FAILURE(Fill());
  ASSERT_OK(store.Commit({}));
  ExpectRoomAgain();
}

TEST_P(SmallDisk, AFlushDoesSoThoughAnotherProgramHasTakenTheReserve) {
  for (; count * GetParam() < 20 * kMiB; ++count) ASSERT_TRUE(SetEventually(count));
  ASSERT_OK(store.Open());
  store.disk.free_bytes = 2 * kMiB;
  ASSERT_OK(store.Tick());
  ASSERT_OK(store.Commit({}));
  EXPECT_TRUE(Eventually(
      [&] { return store.Tick().ok() && store.database->Stats().at("disk_bytes") < 100 * kKiB; }));
}

TEST_P(SmallDisk, ExpiryDoesSo) {
  expiry = proto::ServerTime(1h);
  ASSERT_NO_FATAL_FAILURE(Fill());
  expiry = proto::kNever;
  store.now = proto::ServerTime(2h);
  ExpectRoomAgain();
}

TEST_P(SmallDisk, OverwritesNeverFillIt) {
  Random random(1);
  const uint64_t names = kCapacity * 2 / 5 / GetParam();
  for (uint64_t i = 0; i < 4 * names; ++i) ASSERT_TRUE(SetEventually(random.Below(names))) << i;
}

class Blobs : public testing::Test {
 protected:
  static constexpr size_t kBytes = 100'000;

  // A start on a nearly full disk merges the levels.
  void Compact() {
    const uint64_t free_bytes = store.disk.free_bytes.exchange(70 * kMiB);
    ASSERT_OK(store.Open());
    ASSERT_TRUE(Eventually([&] { return store.Files(".sst").size() == 1; }));
    store.disk.free_bytes = free_bytes;
  }

  void Add(std::string_view prefix, proto::ServerTime expiry) {
    ASSERT_OK(store.Open());
    for (int i = 0; i < 20; ++i)
      ASSERT_OK(store.Commit(BareStore::Put(StrCat(i, prefix), Pattern("", 1, kBytes), expiry)));
  }

  BareStore store;
};

TEST_F(Blobs, CompactionReadsOnlyThoseThatHaveExpired) {
  Add("lasting", proto::kNever);
  Add("later", proto::ServerTime(5h));
  Add("ended", proto::ServerTime(1h));
  store.now = proto::ServerTime(2h);
  Compact();
  EXPECT_TRUE(Eventually([&] { return store.Files(".blob").size() == 2; }));
  EXPECT_NEAR(store.disk.blob_bytes_read, 20 * kBytes, kBytes);
  EXPECT_EQ(store.Get("0ended"), kMiss);
  EXPECT_EQ(store.Get("0later").size(), kBytes);
}

TEST_F(Blobs, AHintFromAnEarlierValueDropsNothing) {
  Add("key", proto::ServerTime(1h));
  Add("key", proto::kNever);
  store.now = proto::ServerTime(2h);
  Compact();
  EXPECT_EQ(store.Get("0key").size(), kBytes);
}

}  // namespace
}  // namespace leasekv
