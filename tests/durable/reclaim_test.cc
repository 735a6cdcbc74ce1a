// How much work it takes to get space back on a full disk.

#include <rocksdb/db.h>

#include "server/durable/blob_list.h"
#include "tests/durable/bare_store.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

// The parameter is the size of the values.
class FullStore : public testing::TestWithParam<size_t> {
 protected:
  void SetUp() override {
    store.options.disk_bytes = 200 * kMiB;
    store.options.sync = server::DiskOptions::Sync::kEverySecond;
    ASSERT_OK(store.Open());
  }
  void TearDown() override { EXPECT_EQ(store.disk.overflows, 0) << "the disk was filled"; }

  static std::string Name(uint64_t number) { return StrCat(1'000'000 + number); }
  static std::string Value(uint64_t number) { return Pattern(Name(number), 1, GetParam()); }

  void Load(uint64_t bytes, proto::ServerTime expiry = proto::kNever) {
    for (const uint64_t end = count + bytes / GetParam(); count < end; ++count)
      ASSERT_OK(store.Commit(BareStore::Put(Name(count), Value(count), expiry)));
    ASSERT_OK(store.Open());
  }

  // Leaves less than the reserve, but enough to compact.
  void ShrinkDisk() { store.disk.capacity = store.disk.used_bytes() + 20 * kMiB; }

  // As a client that tries again and again. The value is too large for the space that comes back.
  void BeRefused() {
    ASSERT_OK(store.Tick());
    ASSERT_THAT(store.Commit(BareStore::Put("large", large)), Is(Code::kStorageError, "delete"));
  }

  void AwaitLowMark() {
    ASSERT_TRUE(Eventually([&] {
      BeRefused();
      return store.disk.written_at_low_mark > 0;
    }));
  }

  // The first release wrote none.
  void RemoveHints() {
    store.database.reset();
    rocksdb::Options options;
    options.env = store.disk.env();
    options.disable_auto_compactions = true;
    const std::string path = store.folder.path() + "/rocksdb";
    rocksdb::DB* opened = nullptr;
    ASSERT_TRUE(rocksdb::DB::Open(options, path, &opened).ok());
    const std::unique_ptr<rocksdb::DB> db(opened);
    ASSERT_TRUE(db->DeleteRange({}, db->DefaultColumnFamily(), "t", "u").ok());
    ASSERT_TRUE(db->Flush({}).ok());
    std::filesystem::remove(path + "/SYNCED");
  }

  BareStore store;
  uint64_t count = 0;
  const std::string large = std::string(16 * kMiB, 'x');
};
INSTANTIATE_TEST_SUITE_P(WithValuesOf, FullStore, testing::Values(4000, 200'000),
                         testing::PrintToStringParamName());

TEST_P(FullStore, DeletingRecentKeysFreesSpaceAfterLittleWork) {
  ASSERT_NO_FATAL_FAILURE(Load(96 * kMiB));
  // These leave something to merge in every range of keys, but no garbage.
  for (uint64_t i = 0; i < count; i += count / 200)
    ASSERT_OK(store.Commit(BareStore::Put(Name(i) + "+", "small")));
  // The very newest are not yet in the last level, so any merge would reach them at once.
  const uint64_t first = count - 24 * kMiB / GetParam();
  const uint64_t end = count - 16 * kMiB / GetParam();
  for (uint64_t i = first; i < end; i += 2) ASSERT_OK(store.Commit({Name(i)}));
  // A compaction that the load has left under way is no work for these deletes.
  uint64_t before = 0;
  while (std::exchange(before, store.disk.bytes_written) != store.disk.bytes_written)
    std::this_thread::sleep_for(500ms);
  store.disk.low_mark = store.disk.used_bytes() - kMiB;
  ShrinkDisk();
  ASSERT_NO_FATAL_FAILURE(AwaitLowMark());
  EXPECT_LT(store.disk.written_at_low_mark - before, 32 * kMiB);

  store.Kill();
  ASSERT_OK(store.Open());
  for (uint64_t i = first - 100; i < end; ++i)
    ASSERT_TRUE(store.Get(Name(i)) == (i >= first && (i - first) % 2 == 0 ? kMiss : Value(i))) << i;
}

TEST_P(FullStore, ExpiredRecordsWithNoHintGiveTheirSpaceBack) {
  ASSERT_NO_FATAL_FAILURE(Load(12 * kMiB));
  ASSERT_NO_FATAL_FAILURE(Load(8 * kMiB, proto::ServerTime(1h)));
  ASSERT_NO_FATAL_FAILURE(RemoveHints());
  ASSERT_OK(store.Open());
  store.disk.low_mark = store.disk.used_bytes() - 7 * kMiB;
  store.now = proto::ServerTime(2h);
  ShrinkDisk();
  ASSERT_NO_FATAL_FAILURE(AwaitLowMark());
  EXPECT_TRUE(store.Get(Name(0)) == Value(0));
}

TEST_P(FullStore, RefusedWritesStartNoWorkUntilATtlEnds) {
  ASSERT_NO_FATAL_FAILURE(Load(16 * kMiB));
  ASSERT_NO_FATAL_FAILURE(Load(4 * kMiB, proto::ServerTime(1h)));
  const uint64_t written = store.disk.bytes_written;
  const uint64_t read = store.disk.blob_bytes_read;
  ShrinkDisk();
  // It is long enough for three searches.
  for (Deadline end(SystemClock(), 5s); !end.Passed(); SystemClock().SleepFor(100ms))
    ASSERT_NO_FATAL_FAILURE(BeRefused());
  // The levels are merged once after a start, and the records are read once.
  EXPECT_LT(store.disk.bytes_written - written, 36 * kMiB);
  EXPECT_LT(store.disk.blob_bytes_read - read, 30 * kMiB);

  store.disk.low_mark = store.disk.used_bytes() - 3 * kMiB;
  store.now = proto::ServerTime(2h);
  ASSERT_NO_FATAL_FAILURE(AwaitLowMark());
}

TEST(BlobFile, ItsKeysAreListedUpToAnyDamage) {
  BareStore store;
  ASSERT_OK(store.Open());
  for (const char* key : {"a", "c"})
    ASSERT_OK(store.Commit(BareStore::Put(key, std::string(70'000, 'x'))));
  store.database.reset();
  const std::string sound = ContentOf(store.Files(".blob").at(0));
  const auto keys_in = [&](const std::string& file) {
    return server::KeysInBlobFile(sound.size(), [&](uint64_t offset, size_t bytes) {
      return file.substr(std::min<size_t>(offset, file.size()), bytes);
    });
  };
  EXPECT_THAT(keys_in(sound), testing::ElementsAre("ra", "rc"));

  const size_t second = sound.find(std::string(70'000, 'x')) + 70'000;
  EXPECT_THAT(keys_in(sound.substr(0, second + 33)), testing::ElementsAre("ra"));
  for (const size_t size_field : {second, second + 8}) {
    EXPECT_THAT(keys_in(std::string(sound).replace(size_field, 8, 8, '\xff')),
                testing::ElementsAre("ra"));
  }
}

}  // namespace
}  // namespace leasekv
