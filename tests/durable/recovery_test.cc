// Starting after a power cut, and after damage. LEASEKV_KILL_ROUNDS sets how many cuts.

#include "server/durable/recovery.h"

#include <rocksdb/db.h>

#include <fstream>
#include <future>

#include "server/durable/tuning.h"
#include "server/durable/watermark.h"
#include "tests/durable/bare_store.h"
#include "tests/support/patterns.h"

namespace leasekv {
namespace {

namespace fs = std::filesystem;
using Sync = server::DiskOptions::Sync;

// Numbered sets, deletes and flushes. Each also stores its number, so a recovered store says which
// prefix it claims to hold.
class Script {
 public:
  static constexpr uint64_t kNames = 40;

  void Advance(BareStore& store) {
    const uint64_t number = ++written;
    const std::string name = Name(NameOf(number));
    const std::string value = Value(number);
    const std::string text = StrCat(number);
    BareStore::Write change = BareStore::Put(name, value);
    if (Deletes(number)) change = {name};
    if (Flushes(number)) change = {};
    const std::array group = {change, BareStore::Put("last", text)};
    for (const BareStore::Write& write : group) ASSERT_OK(store.database->Admit({&write, 1}));
    ASSERT_OK(store.database->Write(group, /*record_time=*/false));
  }

  // Returns the length of the prefix.
  static uint64_t ExpectAPrefix(const BareStore& store) {
    const std::string text = store.Get("last");
    const uint64_t last = text == kMiss ? 0 : std::stoull(text);
    std::array<uint64_t, kNames> holds{};
    for (uint64_t number = 1; number <= last; ++number) {
      holds[NameOf(number)] = Deletes(number) ? 0 : number;
      if (Flushes(number)) holds = {};
    }
    for (uint64_t name = 0; name < kNames; ++name) {
      EXPECT_TRUE(store.Get(Name(name)) == (holds[name] == 0 ? kMiss : Value(holds[name])))
          << Name(name) << " after " << last << " writes";
    }
    return last;
  }

  uint64_t written = 0;

 private:
  static std::string Name(uint64_t name) { return StrCat("key", name); }
  static uint64_t NameOf(uint64_t number) { return Random(number).Below(kNames); }
  static bool Deletes(uint64_t number) { return number % 5 == 0; }
  static bool Flushes(uint64_t number) { return number % 211 == 0; }
  static std::string Value(uint64_t number) {
    return Pattern("value", number, 16 + Random(number, 1).Below(number % 2 == 0 ? 200 : 150'000));
  }
};

class PowerCut : public testing::TestWithParam<Sync> {};
INSTANTIATE_TEST_SUITE_P(With, PowerCut, testing::Values(Sync::kAlways, Sync::kEverySecond),
                         [](const auto& mode) {
                           return mode.param == Sync::kAlways ? "always" : "everysec";
                         });

TEST_P(PowerCut, LeavesAPrefixThatHoldsEverySyncedWrite) {
  Random random(1);
  Script script;
  auto store = std::make_unique<BareStore>();
  store->options.sync = GetParam();
  ASSERT_OK(store->Open());
  int lossy_cuts = 0;
  for (int round = 0; round < KillRounds(30) && !HasFailure(); ++round) {
    std::atomic<uint64_t> synced = script.written;
    std::atomic<uint64_t> left = 1 + random.Below(150);
    std::jthread writer([&, ticks = Random(round)](const std::stop_token& stop) mutable {
      for (; !stop.stop_requested() && !HasFailure(); left -= left > 0 ? 1 : 0) {
        script.Advance(*store);
        const bool ticked = ticks.Below(100) == 0 && store->Tick().ok();
        if (ticked || GetParam() == Sync::kAlways) synced = script.written;
      }
    });
    while (left > 0 && !HasFailure()) SystemClock().SleepFor(100us);
    const uint64_t promised = synced;
    auto next = std::make_unique<BareStore>();
    store->disk.CopyAfterPowerCut(store->folder.path(), next->folder.path(), random);
    writer = {};
    store->Kill();
    store = std::move(next);
    store->options.sync = GetParam();
    ASSERT_OK(store->Open()) << "round " << round;
    const uint64_t kept = Script::ExpectAPrefix(*store);
    EXPECT_GE(kept, promised) << "round " << round;
    lossy_cuts += kept + 2 < script.written ? 1 : 0;
    script.written = kept;
  }
  if (GetParam() == Sync::kEverySecond) EXPECT_GT(lossy_cuts, 0) << "no cut tore anything";
}

// A killed store with several logs.
class Logs : public testing::Test {
 protected:
  void Write(Sync sync, bool tick) {
    store.options.sync = sync;
    ASSERT_OK(store.Open());
    while (store.Files(".log").size() < 4) script.Advance(store);
    for (int i = 0; i < 3; ++i) script.Advance(store);
    if (tick) ASSERT_OK(store.Tick());
    if (tick) script.Advance(store);
    store.Kill();
    logs = store.Files(".log");
  }

  void ExpectRefusedUntouched() {
    const auto snapshot = [&] {
      std::map<fs::path, std::pair<fs::file_time_type, std::string>> files;
      for (const fs::path& file : store.Files(""))
        files[file] = {last_write_time(file), ContentOf(file)};
      return files;
    };
    const auto before = snapshot();
    EXPECT_THAT(store.Open(), Is(Code::kStorageError, "restore a backup"));
    EXPECT_TRUE(snapshot() == before);
  }

  // Each kind of damage, in turn, to the same files.
  void ForEachDamage(const fs::path& file, const std::function<void()>& check,
                     std::string_view except = "") {
    const TempFolder saved;
    const std::string& folder = store.folder.path();
    fs::copy(folder, saved.path(), fs::copy_options::recursive);
    std::string whole = ContentOf(file);
    // The zeros that follow a log's records hold nothing that could be damaged.
    if (file.extension() == ".log") whole.erase(whole.find_last_not_of('\0') + 1);
    const size_t half = whole.size() / 2;
    std::string flipped = whole;
    flipped[half] = static_cast<char>(~flipped[half]);
    const std::map<std::string, std::optional<std::string>> damages = {
        {"absent", std::nullopt},
        {"empty", ""},
        {"cut short", whole.substr(0, half)},
        {"one byte short", whole.substr(0, whole.size() - 1)},
        {"a wrong byte", flipped},
        {"zeros first", std::string(half, '\0') + whole.substr(half)},
        {"zeros last", whole.substr(0, half) + std::string(half, '\0')}};
    for (const auto& [name, content] : damages) {
      if (name == except) continue;
      SCOPED_TRACE(StrCat(file.filename().string(), ": ", name));
      fs::remove(file);
      if (content) std::ofstream(file, std::ios::binary) << *content;
      check();
      store.database.reset();
      fs::remove_all(folder);
      fs::copy(saved.path(), folder, fs::copy_options::recursive);
    }
  }

  void RemoveWatermark() const { ASSERT_TRUE(fs::remove(store.Files("SYNCED").at(0))); }

  BareStore store;
  Script script;
  std::vector<fs::path> logs;
};

TEST_F(Logs, AHoleInWhatWasNotSyncedEndsTheReplay) {
  Write(Sync::kEverySecond, /*tick=*/false);
  ForEachDamage(logs[1], [&] {
    ASSERT_OK(store.Open());
    const uint64_t kept = Script::ExpectAPrefix(store);
    EXPECT_GT(kept, 0);
    EXPECT_LT(kept, script.written - 3);
    // What was dropped must not come back behind the writes that take its place.
    Script next = script;
    next.written = kept;
    next.Advance(store);
    store.Kill();
    ASSERT_OK(store.Open());
    EXPECT_EQ(Script::ExpectAPrefix(store), kept + 1);
  });
}

TEST_F(Logs, GarbageAfterTheEndOfEachLosesNothing) {
  Write(Sync::kAlways, /*tick=*/false);
  for (const fs::path& log : logs)
    std::ofstream(log, std::ios::binary | std::ios::app)
        << Pattern(log.filename().string(), 1, 99'999);
  ASSERT_OK(store.Open());
  EXPECT_EQ(Script::ExpectAPrefix(store), script.written);
}

TEST_F(Logs, DamageToASyncedLogIsRefused) {
  Write(Sync::kAlways, /*tick=*/false);
  for (const fs::path& log : {logs.front(), logs.back()})
    ForEachDamage(log, [&] { ExpectRefusedUntouched(); });
}

TEST_F(Logs, DamageBeforeTheLastSyncOfTheFasterModeIsRefused) {
  Write(Sync::kEverySecond, /*tick=*/true);
  ForEachDamage(logs[2], [&] { ExpectRefusedUntouched(); });
}

TEST_F(Logs, WithNoWatermarkItOpensWholeAndLaterWritesShowWhatWasSynced) {
  Write(Sync::kEverySecond, /*tick=*/true);
  RemoveWatermark();
  ForEachDamage(logs[1], [&] { ExpectRefusedUntouched(); });
  ASSERT_OK(store.Open());
  EXPECT_EQ(Script::ExpectAPrefix(store), script.written);
}

TEST_F(Logs, WithNoWatermarkEachWriteShowsThatTheOneBeforeWasSynced) {
  Write(Sync::kAlways, /*tick=*/false);
  RemoveWatermark();
  ForEachDamage(logs[1], [&] { ExpectRefusedUntouched(); });
}

TEST_F(Logs, AStaleWatermarkDoesNotHideDamageWithinTheLastLog) {
  ASSERT_OK(store.Open());
  const fs::path watermark = store.Files("SYNCED").at(0);
  const std::string stale = ContentOf(watermark);
  for (int i = 0; i < 10; ++i) ASSERT_OK(store.Commit(BareStore::Put("key", StrCat("value", i))));
  store.Kill();
  std::ofstream(watermark, std::ios::binary) << stale;
  std::string log = ContentOf(store.Files(".log").back());
  log.replace(log.find("value5"), 5, "wrong");
  std::ofstream(store.Files(".log").back(), std::ios::binary) << log;
  ExpectRefusedUntouched();
}

TEST_F(Logs, DamageToTheSyncedManifestIsRefused) {
  Write(Sync::kAlways, /*tick=*/false);
  ASSERT_OK(store.Open());
  store.database.reset();
  const fs::path manifest = store.Files("MANIFEST").back();
  ForEachDamage(
      manifest, [&] { ExpectRefusedUntouched(); }, /*except=*/"one byte short");
  // The last entry usually says only which logs may go, and nothing is lost with it. But if a
  // compaction ended before the close, the entry names its output, and the store must refuse.
  fs::resize_file(manifest, file_size(manifest) - 1);
  if (const Status opened = store.Open(); opened.ok()) {
    EXPECT_EQ(Script::ExpectAPrefix(store), script.written);
  } else {
    EXPECT_THAT(opened, Is(Code::kStorageError, "No such file"));
  }
}

TEST_F(Logs, ABackupKnowsHowMuchItHolds) {
  Write(Sync::kAlways, /*tick=*/false);
  ASSERT_OK(store.Open());
  const TempFolder backup;
  ASSERT_OK(store.database->Checkpoint(backup.path() + "/rocksdb"));
  const auto mark = server::ParseWatermark(ContentOf(backup.path() + "/rocksdb/SYNCED"));
  ASSERT_TRUE(mark);
  EXPECT_GE(mark->sequence, 2 * script.written);
}

TEST_F(Logs, ThoseThatAnEarlierReleaseListedInTheManifestOpenWhole) {
  ASSERT_OK(store.Open());
  store.database.reset();
  RemoveWatermark();
  rocksdb::Options earlier =
      server::TunedOptions(store.options, server::FileSizes::For(store.options));
  earlier.track_and_verify_wals_in_manifest = true;
  const std::string record(sizeof(server::stored::RecordHead) + kMiB, '\0');
  {
    server::Recovery recovery;
    const auto db = recovery.Open(earlier, store.folder.path() + "/rocksdb", {}).db;
    for (const char* key : {"ra", "rb", "rc"})
      ASSERT_TRUE(db->Put({}, key, record).ok() && db->SyncWAL().ok());
  }
  ASSERT_GT(store.Files(".log").size(), 1);
  for (int start = 0; start < 2; ++start) {
    ASSERT_OK(store.Open());
    for (const char* key : {"a", "b", "c"}) EXPECT_EQ(store.Get(key).size(), kMiB);
  }
}

TEST_F(Logs, AreReplayedOnADiskThatAnInterruptedCompactionHasFilled) {
  store.disk.capacity = 100 * kMiB;
  Write(Sync::kAlways, /*tick=*/false);
  uint64_t free_bytes = 0;
  ASSERT_TRUE(store.disk.env()->GetFreeSpace("", &free_bytes).ok());
  ASSERT_TRUE(rocksdb::WriteStringToFile(store.disk.env(), std::string(free_bytes, 'x'),
                                         store.folder.path() + "/rocksdb/000900.sst")
                  .ok());
  ASSERT_OK(store.Open());
  EXPECT_OK(store.database->Writable());
  EXPECT_EQ(Script::ExpectAPrefix(store), script.written);
}

TEST(SyncedLog, DoesNotGrowWithEachSmallWrite) {
  BareStore store;
  ASSERT_OK(store.Open());
  const uint64_t size = file_size(store.Files(".log").back());
  for (int i = 0; i < 100; ++i) ASSERT_OK(store.Commit(BareStore::Put("key", StrCat("value", i))));
  EXPECT_EQ(file_size(store.Files(".log").back()), size);
  store.Kill();
  ASSERT_OK(store.Open());
  EXPECT_EQ(store.Get("key"), "value99");
}

TEST(EarlyAnswer, ComesOnceAWriteOutlastsAPowerCutAndEveryReadSeesIt) {
  BareStore store;
  ASSERT_OK(store.Open());
  Random random(1);
  int answers = 0;
  for (int i = 0; i < 12; ++i) {
    const std::string value = Pattern("key", i, i % 4 == 3 ? 100'000 : 100);
    const BareStore::Write write =
        i % 4 == 1 ? BareStore::Write{"key"} : BareStore::Put("key", value);
    const std::string_view expected = write.record ? value : kMiss;
    ASSERT_OK(store.Commit(BareStore::Put("first in its log", "")));
    BareStore after_cut;
    std::future<std::string> read;
    ASSERT_OK(store.database->Admit({&write, 1}));
    ASSERT_OK(store.database->Write({&write, 1}, /*record_time=*/false, [&] {
      store.disk.CopyAfterPowerCut(store.folder.path(), after_cut.folder.path(), random);
      read = std::async(std::launch::async, [&] { return store.Get("key"); });
      read.wait_for(10ms);
    }));
    if (!read.valid()) continue;
    ++answers;
    EXPECT_TRUE(read.get() == expected) << i;
    ASSERT_OK(after_cut.Open());
    EXPECT_TRUE(after_cut.Get("key") == expected) << i;
  }
  EXPECT_GT(answers, 8);
}

TEST(EarlyAnswer, NeverComesForAWriteWhoseSyncFails) {
  BareStore store;
  ASSERT_OK(store.Open());
  ASSERT_OK(store.Commit(BareStore::Put("key", "old")));
  store.disk.syncs_fail = true;
  const BareStore::Write write = BareStore::Put("key", "new");
  ASSERT_OK(store.database->Admit({&write, 1}));
  EXPECT_THAT(store.database->Write({&write, 1}, /*record_time=*/false, [] { ADD_FAILURE(); }),
              Is(Code::kUnknownOutcome));
  EXPECT_EQ(store.Get("key"), "old");
}

TEST(NewDirectory, IsMadeAgainAfterAPowerCutToreIt) {
  BareStore store;
  ASSERT_OK(store.Open());
  store.Kill();
  fs::rename(store.folder.path() + "/FORMAT", store.folder.path() + "/FORMAT.new");
  std::ofstream(store.Files("MANIFEST").back()) << "torn";
  EXPECT_OK(store.Open());
}

TEST(Watermark, OutlastsDamageToEitherPageAndNoDamageMisleadsIt) {
  const TempFolder folder;
  server::WatermarkFile file(*rocksdb::Env::Default(), folder.path(), {});
  for (const uint64_t sequence : {5, 6, 7})
    ASSERT_TRUE(file.Update(/*sync=*/true, [&](auto& mark) { mark.sequence = sequence; }).ok());
  const std::string whole = ContentOf(folder.path() + "/SYNCED");
  EXPECT_EQ(server::ParseWatermark(whole)->sequence, 7);
  for (size_t i = 0; i < whole.size(); ++i) {
    std::string damaged = whole;
    damaged[i] ^= 1;
    ASSERT_THAT(server::ParseWatermark(damaged)->sequence, testing::AnyOf(6, 7));
    ASSERT_EQ(server::ParseWatermark(whole.substr(0, i)).has_value(), i >= 64);
  }
  std::ofstream(folder.path() + "/SYNCED") << std::string(whole.size(), '\0');
  EXPECT_TRUE(file.Load().IsCorruption());
}

TEST(Manifest, IsReplacedBeforeItGrowsLarge) {
  const TempFolder folder;
  const server::DiskOptions disk{.disk_bytes = 64 * kMiB};
  rocksdb::Options options = server::TunedOptions(disk, server::FileSizes::For(disk));
  options.create_if_missing = true;
  server::Recovery recovery;
  const auto db = recovery.Open(options, folder.path(), {}).db;
  // Each table adds its first and last key to the manifest.
  for (int i = 0; i < 40; ++i)
    ASSERT_TRUE(db->Put({}, std::string(50'000, 'k'), "").ok() && db->Flush({}).ok());
  std::vector<std::string> files;
  uint64_t manifest_bytes = 0;
  ASSERT_TRUE(db->GetLiveFiles(files, &manifest_bytes).ok());
  EXPECT_LT(manifest_bytes, 3 * kMiB);
}

TEST(ServiceManager, HearsOfAStartOnlyWhileItMakesProgress) {
  const TempFolder folder;
  const std::string path = folder.path() + "/notify";
  const Fd manager(socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  sockaddr_un address{.sun_family = AF_UNIX};
  ASSERT_LT(path.size(), sizeof(address.sun_path));
  CopyTo(address.sun_path, path);
  ASSERT_EQ(bind(manager.get(), reinterpret_cast<sockaddr*>(&address), sizeof(address)), 0);
  const auto heard = [&] {
    std::array<char, 100> text{};
    while (recv(manager.get(), text.data(), text.size() - 1, 0) > 0) {
    }
    return std::string(text.data());
  };
  BareStore store;
  ASSERT_OK(store.Open());
  store.Kill();
  setenv("NOTIFY_SOCKET", path.c_str(), 1);
  store.disk.hold_syncs = true;
  auto opened = std::async(std::launch::async, [&] { return store.Open(); });
  EXPECT_TRUE(Eventually([&] { return store.disk.held > 0; }));
  EXPECT_EQ(heard(), "EXTEND_TIMEOUT_USEC=90000000");
  SystemClock().SleepFor(1100ms);
  EXPECT_EQ(heard(), "");
  store.disk.hold_syncs = false;
  EXPECT_OK(opened.get());
  EXPECT_EQ(heard(), "EXTEND_TIMEOUT_USEC=90000000");
  store.database.reset();
  unsetenv("NOTIFY_SOCKET");
}

}  // namespace
}  // namespace leasekv
