// A server with a data directory, on a disk that can be made to fail or to wait.

#include <filesystem>
#include <fstream>
#include <future>

#include "tests/durable/bare_store.h"
#include "tests/support/databases.h"
#include "tests/support/generations.h"
#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

using server::DiskOptions;
using testing::HasSubstr;

class Store : public TransportTest {
 protected:
  void SetUp() override { Restart(); }
  void TearDown() override {
    disk.hold_reads = disk.hold_syncs = false;
    Stop();
  }

  server::ServerOptions Settings() {
    const DiskOptions on_disk{
        .data_dir = folder.path(),
        .backup_dir = backups.path(),
        .memory_bytes = DiskOptions::kMinMemoryBytes,
        .rewrite_after = rewrite_after,
        .env = disk.env(),
        .disk_bytes = uint64_t{1} << 40,
        .wall_clock = [this] { return DiskOptions().wall_clock() + wall_shift.load(); }};
    return {.listen = {Host(), 0},
            .memory_bytes = kMiB,
            .disk = on_disk,
            .engine = {.trust_term = 100ms}};
  }

  void Stop() {
    client.reset();
    StopServer();
  }

  // Then nothing is in memory, RocksDB's included.
  void Restart() {
    Stop();
    Start(Settings());
    client = Connect();
  }

  // Runs `call` on a client of its own.
  template <typename Call>
  auto Meanwhile(const Call& call) {
    return std::async(std::launch::async, [call, own = Connect()] { return call(*own); });
  }
  std::future<std::string> GetMeanwhile(const std::string& key) {
    return Meanwhile([key](Client& own) { return ValueOf(own, key); });
  }
  bool AwaitHeldCall() const {
    return Eventually([&] { return disk.held > 0; });
  }
  bool AwaitWrites(double count) {
    return Eventually([&] { return Stat(*client, "writes") >= count; });
  }

  std::filesystem::path LargestFile(std::string_view extension) const {
    std::filesystem::path largest;
    for (const auto& file : std::filesystem::directory_iterator(folder.path() + "/rocksdb")) {
      if (file.path().extension() != extension) continue;
      if (largest.empty() || file.file_size() > file_size(largest)) largest = file.path();
    }
    return largest;
  }

  static void FlipAByte(const std::filesystem::path& path, std::streamoff offset) {
    std::fstream file(path, std::ios::in | std::ios::out | std::ios::binary);
    const int byte = file.seekg(offset).get();
    ASSERT_TRUE(file.seekp(offset).put(static_cast<char>(~byte)));
  }

  static std::string Key(int number) { return StrCat("key", 1000 + number); }
  static std::string Value(int number) { return Pattern(Key(number), 1, 10 * kKiB); }
  void Fill(int count) {
    // The first record shares a block with the clock, which a server reads as it starts.
    ASSERT_OK(client->Set("first", Value(0)));
    for (int i = 0; i < count; ++i) ASSERT_OK(client->Set(Key(i), Value(i)));
  }

  const TempFolder folder;
  const TempFolder backups;
  FaultyDisk disk;
  Duration rewrite_after = 24h;
  std::atomic<Duration> wall_shift;
  std::unique_ptr<Client> client;
};
INSTANTIATE_TEST_SUITE_P(On, Store, testing::Values(Transport::kShm),
                         testing::PrintToStringParamName());

TEST_P(Store, KeepsFlagsVersionsAndTtlsOverARestart) {
  ASSERT_OK(client->Set("kept", "value", {.ttl = 1h, .flags = 7}));
  ASSERT_OK(client->Set("deleted", "value"));
  ASSERT_OK(client->Delete("deleted"));
  std::string value;
  RecordInfo before;
  RecordInfo after;
  ASSERT_OK(client->Get("kept", &value, &before));
  Restart();
  EXPECT_EQ(ValueOf(*client, "deleted"), kMiss);
  ASSERT_OK(client->Get("kept", &value, &after));
  EXPECT_EQ(after.flags, 7);
  EXPECT_EQ(after.version, before.version);
  Restart();
  EXPECT_OK(client->CompareAndSet("kept", "next", before.version, {.ttl = 1h}));
  Stop();
  wall_shift = 59min;
  Restart();
  EXPECT_EQ(ValueOf(*client, "kept"), "next");
  Stop();
  wall_shift = 61min;
  Restart();
  EXPECT_EQ(ValueOf(*client, "kept"), kMiss);
}

TEST_P(Store, APowerCutDuringAnAtomicBatchKeepsAllOfItOrNone) {
  Random random(1);
  std::set<uint64_t> batches_kept;
  // The first are within a page, and the others have many.
  for (const size_t largest_value : {20, 20'000}) {
    Generations keys(StrCat(largest_value), largest_value);
    ASSERT_OK(keys.Advance(*client));
    const double writes = Stat(*client, "writes");
    disk.hold_syncs = true;
    auto batch = Meanwhile([&](Client& own) { return keys.Advance(own); });
    EXPECT_TRUE(AwaitWrites(writes + 1) && AwaitHeldCall());
    for (int cut = 0; cut < 10; ++cut) {
      BareStore copy;
      disk.CopyAfterPowerCut(folder.path(), copy.folder.path(), random);
      const Status opened = copy.Open();
      EXPECT_OK(opened);
      if (!opened.ok()) break;
      batches_kept.insert(keys.FindWhole(std::bind_front(&BareStore::Get, &copy)).value_or(0));
    }
    disk.hold_syncs = false;
    EXPECT_OK(batch.get());
    EXPECT_EQ(keys.WholeAt(*client), 2U);
  }
  EXPECT_THAT(batches_kept, testing::IsSubsetOf({1, 2}));
  EXPECT_THAT(batches_kept, testing::Contains(1));
}

TEST_P(Store, AnAtomicBatchLoadsWhatItComparesAndMayBeLargerThanTheMemory) {
  using Kind = AtomicWrite::Kind;
  Fill(3);
  const uint64_t version = InfoOf(*client, Key(0)).version;
  Restart();
  EXPECT_THAT(client->WriteAtomically(
                  std::vector<AtomicWrite>{{Kind::kDelete, Key(0)}, {Kind::kAdd, Key(1)}}),
              Is(Code::kAlreadyExists));
  const std::string large = Pattern("large", 1, 2 * kMiB);
  ASSERT_OK(client->WriteAtomically(std::vector<AtomicWrite>{
      {Kind::kSet, Key(0), large, version}, {Kind::kSet, Key(1), "new"}, {Kind::kDelete, Key(2)}}));
  for (int life = 0; life < 2; ++life, Restart()) {
    EXPECT_TRUE(ValueOf(*client, Key(0)) == large);
    EXPECT_EQ(ValueOf(*client, Key(1)), "new");
    EXPECT_EQ(ValueOf(*client, Key(2)), kMiss);
  }
}

TEST_P(Store, AnAtomicBatchLoadsTheKeysOfItsConditionsTogether) {
  Fill(4);
  Restart();
  disk.hold_reads = true;
  auto batch = Meanwhile([](Client& own) {
    constexpr auto kCheck = AtomicWrite::Kind::kCheck;
    return own.WriteAtomically(std::vector<AtomicWrite>{{kCheck, Key(0)}, {kCheck, Key(3)}});
  });
  EXPECT_TRUE(Eventually([&] { return disk.held == 2; }));
  disk.hold_reads = false;
  EXPECT_OK(batch.get());
}

TEST_P(Store, AnAtomicBatchThatTheDiskRefusesShowsNothing) {
  Generations keys("key", 1000);
  ASSERT_OK(keys.Advance(*client));
  disk.appends_fail = disk.overwrites_fail = true;
  EXPECT_FALSE(keys.Advance(*client).ok());
  EXPECT_EQ(keys.WholeAt(*client), 1U);
}

TEST_P(Store, ReadersSeeNoPartOfAnAtomicBatchThoughItsRecordsAreEvicted) {
  Generations keys("key", 400 * kKiB);
  auto writer = Meanwhile([&](Client& own) {
    while (keys.started < 30) LEASEKV_RETURN_IF_ERROR(keys.Advance(own));
    return Status();
  });
  Random random(1);
  for (uint64_t seen = 0; writer.wait_for(0s) != std::future_status::ready;)
    seen = keys.ReadAfter(seen, *client, random.Below(Generations::kKeys));
  EXPECT_OK(writer.get());
  EXPECT_EQ(keys.WholeAt(*client), 30U);
}

TEST_P(Store, FlushesAndListsOneDatabase) {
  DatabaseCheck(client, [this] { Restart(); }).Run();
}

TEST_P(Store, AWallClockSetBackRevivesNothing) {
  ASSERT_OK(client->Set("seen to end", "value", {.ttl = 1h}));
  ASSERT_OK(client->Set("ended unseen", "value", {.ttl = 1h}));
  ASSERT_OK(client->Set("lasting", "value", {.ttl = 3h}));
  SkipServerTime(2h);
  EXPECT_THAT(client->Exists("seen to end"), Is(Code::kNotFound));
  disk.appends_fail = disk.overwrites_fail = true;  // As in a crash, it records nothing more.
  Stop();
  disk.appends_fail = disk.overwrites_fail = false;
  wall_shift = -1000h;
  Restart();
  EXPECT_EQ(ValueOf(*client, "seen to end"), kMiss);
  EXPECT_EQ(ValueOf(*client, "ended unseen"), kMiss);
  EXPECT_EQ(ValueOf(*client, "lasting"), "value");
  SkipServerTime(1h);
  EXPECT_THAT(client->Exists("lasting"), Is(Code::kNotFound));
}

TEST_P(Store, AKeyThatExpiresWhileTheDiskIsFullStaysExpired) {
  ASSERT_OK(client->Set("key", "value", {.ttl = 1h}));
  disk.full = true;
  ASSERT_THAT(client->Set("other", "value"), Is(Code::kStorageError));
  SkipServerTime(2h);
  EXPECT_THAT(client->Exists("key"), Is(Code::kNotFound));
  disk.overwrites_fail = true;  // As in a crash, it records nothing more.
  Stop();
  disk.full = disk.overwrites_fail = false;
  wall_shift = -1000h;
  Restart();
  EXPECT_EQ(ValueOf(*client, "key"), kMiss);
}

TEST_P(Store, AnExpiryThatTheDiskCannotRecordIsAnErrorAndNoMiss) {
  ASSERT_OK(client->Set("ended before", "value", {.ttl = 1min}));
  ASSERT_OK(client->Set("ends", "value", {.ttl = 1h}));
  ASSERT_OK(client->Set("lasts", "value", {.ttl = 3h}));
  SkipServerTime(2min);
  ASSERT_THAT(client->Exists("ended before"), Is(Code::kNotFound));
  disk.appends_fail = disk.overwrites_fail = true;
  ASSERT_THAT(client->Set("other", "value"), Is(Code::kStorageError));
  SkipServerTime(2h);
  EXPECT_THAT(client->Exists("ends"), Is(Code::kStorageError, "TTL has ended"));
  EXPECT_THAT(client->ListKeys("", [](std::string_view) { return true; }), Is(Code::kStorageError));
  EXPECT_THAT(client->Exists("ended before"), Is(Code::kNotFound));
  EXPECT_OK(client->Exists("lasts"));
}

TEST_P(Store, CompactsExpiredRecordsAwayThoughNothingIsWritten) {
  for (int i = 0; i < 100; ++i)
    ASSERT_OK(client->Set(Key(i), Value(i), {.ttl = i == 50 ? 0h : 1h}));
  rewrite_after = 1s;
  Restart();
  EXPECT_GT(Stat(*client, "disk_bytes"), 1000 * kKiB);
  SkipServerTime(2h);
  EXPECT_TRUE(Eventually([&] { return Stat(*client, "disk_bytes") < 50 * kKiB; }));
  EXPECT_EQ(ValueOf(*client, Key(50)), Value(50));
}

TEST_P(Store, EveryCallFindsAKeyThatIsNotInMemory) {
  for (const char* key : {"exists", "add", "touch", "gat", "append", "prepend", "up", "delete"})
    ASSERT_OK(client->Set(key, "5"));
  Restart();
  std::string value;
  uint64_t count = 0;
  EXPECT_OK(client->Exists("exists"));
  EXPECT_EQ(Stat(*client, "records"), 0) << "probing keeps nothing";
  EXPECT_THAT(client->Add("add", "6"), Is(Code::kAlreadyExists));
  EXPECT_OK(client->Touch("touch", 1h));
  EXPECT_OK(client->GetAndTouch("gat", 1h, &value));
  EXPECT_EQ(value, "5");
  EXPECT_OK(client->Append("append", "6"));
  EXPECT_OK(client->Prepend("prepend", "4"));
  EXPECT_OK(client->Increment("up", 2, &count));
  EXPECT_EQ(count, 7);
  EXPECT_OK(client->Delete("delete"));
  Restart();
  for (const auto& [key, expected] : std::map<std::string, std::string_view>{{"add", "5"},
                                                                             {"touch", "5"},
                                                                             {"append", "56"},
                                                                             {"prepend", "45"},
                                                                             {"up", "7"},
                                                                             {"delete", kMiss}}) {
    EXPECT_EQ(ValueOf(*client, key), expected) << key;
  }
}

TEST_P(Store, HoldsMoreThanItsMemoryAndListsAndFlushesItAll) {
  Fill(500);
  std::vector<std::string> names(500);
  for (int i = 0; i < 500; ++i) names[i] = Key(i);
  std::vector<GetResult> results;
  client->GetBatch(std::vector<std::string_view>(names.begin(), names.end()), &results);
  for (int i = 0; i < 500; ++i)
    ASSERT_EQ(results[i].value, Value(i)) << results[i].status.ToString();

  for (int i = 0; i < 100; ++i)
    ASSERT_OK(client->Set(names.emplace_back(StrCat("key9", 100 + i, std::string(1000, 'x'))), ""));
  ASSERT_OK(client->Set("other", ""));
  std::vector<std::string> listed;
  ASSERT_OK(client->ListKeys(
      "key", [&](std::string_view key) { return !listed.emplace_back(key).empty(); }));
  EXPECT_EQ(listed, names);

  ASSERT_OK(client->Flush());
  EXPECT_EQ(ValueOf(*client, "other"), kMiss);
  EXPECT_TRUE(Eventually([&] { return Stat(*client, "disk_bytes") < 50 * kKiB; }));
  Restart();
  EXPECT_EQ(ValueOf(*client, Key(1)), kMiss);
}

TEST_P(Store, ALoadedKeyIsThenReadOneSidedly) {
  Fill(1);
  Restart();
  for (int i = 0; i < 10; ++i) ASSERT_EQ(ValueOf(*client, Key(0)), Value(0));
  EXPECT_EQ(Stat(*client, "disk_reads"), 1);
  EXPECT_LE(Stat(*client, "served_gets"), 2);  // Its trust in the server may run out once.
}

TEST_P(Store, ServesAValueLargerThanItsMemoryAndKeepsItPastARefusedSet) {
  const std::string large = Pattern("large", 1, 5 * kMiB);
  ASSERT_OK(client->Set("large", "small at first"));
  ASSERT_OK(client->Set("large", large));
  EXPECT_THAT(client->Set("large", Zeros(proto::kMaxValueBytes + 1)), Is(Code::kInvalidArgument));
  EXPECT_THAT(client->Set("large", Zeros(server::kHeapTransferBytes + 1)),
              Is(Code::kNoRoom, "--memory"));
  ASSERT_OK(client->Append("large", large));
  EXPECT_TRUE(ValueOf(*client, "large") == large + large);
  EXPECT_THAT(client->Set("large", large, {.lease_for = 1s}), Is(Code::kNotLeased));
  EXPECT_TRUE(Eventually([&] { return Stat(*client, "transfer_bytes") == 0; }));
  // It is measured after each sync of the clock. The last value may stay in a write buffer.
  const double syncs = Stat(*client, "disk_syncs");
  ASSERT_TRUE(Eventually([&] { return Stat(*client, "disk_syncs") >= syncs + 2; }));
  EXPECT_LT(Stat(*client, "disk_memory_bytes"), large.size() + kMiB);
}

TEST_P(Store, NobodySeesAWriteBeforeItIsSyncedAndWaitingWritesShareASync) {
  ASSERT_OK(client->Set("count", "0"));
  const double syncs = Stat(*client, "disk_syncs");
  disk.hold_syncs = true;
  std::vector<std::future<Status>> writes(30);
  for (auto& write : writes)
    write = Meanwhile([](Client& own) { return own.Increment("count", 1); });
  ASSERT_TRUE(AwaitWrites(31) && AwaitHeldCall());
  EXPECT_EQ(ValueOf(*client, "count"), "0");
  EXPECT_EQ(ValueOf(*Connect({.one_sided_gets = false}), "count"), "0");
  for (auto& write : writes) EXPECT_EQ(write.wait_for(0s), std::future_status::timeout);
  disk.hold_syncs = false;
  for (auto& write : writes) EXPECT_OK(write.get());
  EXPECT_LT(Stat(*client, "disk_syncs") - syncs, 15);  // The clock's are among them.
  Restart();
  EXPECT_EQ(ValueOf(*client, "count"), "30");
}

TEST_P(Store, ManyMissesOfOneKeyCauseOneReadAndHoldUpNobody) {
  Fill(2);
  Restart();
  ASSERT_EQ(ValueOf(*client, Key(1)), Value(1));
  disk.hold_reads = true;
  std::vector<std::future<std::string>> reads(20);
  for (auto& read : reads) read = GetMeanwhile(Key(0));
  ASSERT_TRUE(AwaitHeldCall());
  EXPECT_OK(client->Exists(Key(1)));
  EXPECT_OK(client->Set("other", "value"));
  disk.hold_reads = false;
  for (auto& read : reads) EXPECT_EQ(read.get(), Value(0));
  EXPECT_EQ(Stat(*client, "disk_reads"), 2);
}

TEST_P(Store, ASlowLoadNeitherOverwritesAWriteNorRevivesAKey) {
  Fill(2);
  Restart();
  disk.hold_reads = true;
  auto first = GetMeanwhile(Key(0));
  auto second = GetMeanwhile(Key(1));
  ASSERT_TRUE(Eventually([&] { return disk.held == 2; }));
  ASSERT_OK(client->Set(Key(0), "newer"));
  ASSERT_OK(client->Set(Key(1), "to be deleted"));
  ASSERT_OK(client->Delete(Key(1)));
  disk.hold_reads = false;
  EXPECT_EQ(first.get(), "newer");
  EXPECT_EQ(second.get(), kMiss);
  EXPECT_EQ(ValueOf(*client, Key(0)), "newer");
  EXPECT_EQ(ValueOf(*client, Key(1)), kMiss);
}

TEST_P(Store, AFullDiskFailsWritesUntilThereIsRoomAndLosesNothing) {
  Fill(300);
  disk.full = true;
  EXPECT_THAT(client->Set(Key(0), "lost"), Is(Code::kStorageError, "No space left on device"));
  EXPECT_THAT(client->Delete(Key(1)), Is(Code::kStorageError, "free some space"));
  EXPECT_THAT(client->Flush(), Is(Code::kStorageError));
  EXPECT_EQ(Stat(*client, "disk_writable"), 0);
  SystemClock().SleepFor(200ms);  // It tries to resume, in vain.
  for (int i = 0; i < 300; ++i) ASSERT_EQ(ValueOf(*client, Key(i)), Value(i));
  disk.full = false;
  ASSERT_TRUE(Eventually([&] { return client->Set("later", "value").ok(); }));
  Restart();
  for (int i = 0; i < 300; ++i) ASSERT_EQ(ValueOf(*client, Key(i)), Value(i));
  EXPECT_EQ(ValueOf(*client, "later"), "value");
}

TEST_P(Store, RecoversFromAFullDiskWithNothingInItsWriteBufferAndStartsOnOne) {
  Fill(2);
  ASSERT_OK(client->Set("large", Pattern("large", 1, kMiB)));
  ASSERT_OK(client->Backup("empties-the-buffer"));
  for (const bool restart : {false, true}) {
    disk.full = true;
    if (restart) Restart();
    EXPECT_THAT(client->Set(Key(0), "lost"), Is(Code::kStorageError, "No space"));
    EXPECT_EQ(ValueOf(*client, Key(0)), Value(0));
    EXPECT_TRUE(ValueOf(*client, "large") == Pattern("large", 1, kMiB));
    disk.full = false;
    ASSERT_TRUE(Eventually([&] { return client->Set("later", "value").ok(); }));
  }
}

TEST_P(Store, ANearlyFullDiskRefusesWhatDoesNotFitAndStillDeletes) {
  disk.free_bytes = 30 * kMiB;
  Restart();
  EXPECT_THAT(client->Set("large", std::string(5 * kMiB, 'x')),
              Is(Code::kStorageError, "no space left"));
  ASSERT_OK(client->Set("small", "fits"));
  disk.free_bytes = kMiB;
  ASSERT_TRUE(Eventually([&] { return Stat(*client, "disk_writable") == 0; }));
  EXPECT_THAT(client->Set("small", "does not"), Is(Code::kStorageError, "delete keys"));
  EXPECT_OK(client->Delete("small"));
  EXPECT_OK(client->Flush());
}

TEST_P(Store, AnIoErrorFailsTheWriteWithItsCause) {
  Fill(1);
  disk.appends_fail = true;
  EXPECT_THAT(client->Set(Key(0), "lost"), Is(Code::kStorageError, "Input/output error"));
  EXPECT_EQ(ValueOf(*client, Key(0)), Value(0));
  disk.appends_fail = false;
  Restart();
  EXPECT_EQ(ValueOf(*client, Key(0)), Value(0));
}

TEST_P(Store, AFailedSyncIsAnUnknownOutcomeAndWhatBuildsOnItFails) {
  Stop();
  server::ServerOptions options = Settings();
  options.engine.trust_term = 1h;  // So that the sync which fails is not the clock's.
  Start(options);
  SkipServerTime(1h);
  client = Connect({.one_sided_gets = false});
  ASSERT_OK(client->Set("key", "old", {.ttl = 1min}));
  disk.hold_syncs = true;
  auto set = Meanwhile([](Client& own) { return own.Set("key", "new"); });
  ASSERT_TRUE(AwaitHeldCall());
  auto append = Meanwhile([](Client& own) { return own.Append("key", "er"); });
  ASSERT_TRUE(AwaitWrites(3));
  disk.syncs_fail = true;
  disk.hold_syncs = false;
  EXPECT_THAT(set.get(), Is(Code::kUnknownOutcome, "Input/output error"));
  EXPECT_THAT(append.get(), Is(Code::kStorageError));
  EXPECT_EQ(ValueOf(*client, "key"), "old");
  SkipServerTime(1min);
  EXPECT_THAT(client->Exists("key"), Is(Code::kStorageError, "TTL"));
  Stop();
  disk.syncs_fail = false;
  Restart();
  EXPECT_EQ(ValueOf(*client, "key"), "new");  // This disk lost nothing.
}

TEST_P(Store, AFailedReadIsAnErrorAndNoMiss) {
  Fill(1);
  Restart();
  disk.reads_fail = true;
  EXPECT_THAT(ValueOf(*client, Key(0)), HasSubstr("Input/output error"));
  EXPECT_THAT(client->Add(Key(0), "other"), Is(Code::kStorageError));
  disk.reads_fail = false;
  EXPECT_EQ(ValueOf(*client, Key(0)), Value(0));
}

TEST_P(Store, ADamagedTableOrLargeValueIsReportedAndNotServed) {
  Fill(20);
  ASSERT_OK(client->Set("large", Pattern("large", 1, kMiB)));
  Stop();
  FlipAByte(LargestFile(".sst"), 55 * kKiB);
  FlipAByte(LargestFile(".blob"), 55 * kKiB);
  Restart();
  EXPECT_THAT(ValueOf(*client, "large"), HasSubstr("restore a backup"));
  for (int i = 0; i < 20; ++i) {
    if (i != 4) EXPECT_EQ(ValueOf(*client, Key(i)), Value(i));
  }
  EXPECT_THAT(ValueOf(*client, Key(4)), HasSubstr("checksum mismatch"));
  EXPECT_THAT(client->ListKeys("", [](std::string_view) { return true; }), Is(Code::kStorageError));
  EXPECT_EQ(Stat(*client, "disk_errors"), 3);
}

TEST_P(Store, ADamagedLogIsReportedAndNotSkipped) {
  Fill(20);
  disk.appends_fail = true;  // So that the log stays.
  Stop();
  disk.appends_fail = false;
  FlipAByte(LargestFile(".log"), 55 * kKiB);
  EXPECT_THAT(server::Server::Start(Settings(), SystemClock()).status(),
              Is(Code::kStorageError, "restore a backup"));
}

}  // namespace
}  // namespace leasekv
