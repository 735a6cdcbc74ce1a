// kill -9 under load. LEASEKV_KILL_ROUNDS sets how many times.

#include <csignal>
#include <cstring>
#include <set>
#include <thread>

#include "common/random.h"
#include "common/units.h"
#include "tests/support/generations.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

constexpr uint64_t kKeys = 400;
constexpr uint64_t kDeleted = 0;

// The only writer of its keys, so it knows what each may hold.
class Writer {
 public:
  explicit Writer(uint64_t number) : number_(number), random_(number) {}

  void WriteUntilFailure(Client& client) {
    while (random_.Below(3) == 0 ? Delete(client) : SetBatch(client)) ++answers;
  }

  // How many keys hold what they must not.
  size_t CountLosses(Client& client) {
    size_t losses = 0;
    for (uint64_t key = 0; key < kKeys; ++key) {
      const std::string value = ValueOf(client, Name(key));
      uint64_t stamp = kDeleted;
      if (value != kMiss) std::memcpy(&stamp, value.data(), sizeof(stamp));
      if (stamp != kDeleted)
        EXPECT_TRUE(stamp <= last_stamp_ && value == Value(key, stamp)) << value.substr(0, 200);
      losses += allowed_[key].contains(stamp) ? 0 : 1;
      allowed_[key] = {stamp};
    }
    return losses;
  }

  std::atomic<uint64_t> answers = 0;

 private:
  std::string Name(uint64_t key) const { return StrCat(number_, "/", key); }
  std::string Value(uint64_t key, uint64_t stamp) const {
    return Pattern(Name(key), stamp,
                   16 + Random(stamp).Below(stamp % 64 == 0 ? 100 * kKiB : 2 * kKiB));
  }

  bool Note(uint64_t key, uint64_t stamp, const Status& status) {
    const bool answered = status.ok() || status.IsNotFound();
    if (answered) allowed_[key].clear();
    if (answered || status.code() == Code::kUnknownOutcome) allowed_[key].insert(stamp);
    return answered;
  }

  bool Delete(Client& client) {
    const uint64_t key = random_.Below(kKeys);
    return Note(key, kDeleted, client.Delete(Name(key)));
  }

  bool SetBatch(Client& client) {
    std::array<uint64_t, 16> keys{};
    std::array<std::pair<std::string, std::string>, keys.size()> texts;
    std::array<KeyValue, keys.size()> items;
    const uint64_t first_key = random_.Below(kKeys);
    const uint64_t first_stamp = last_stamp_ + 1;
    for (size_t i = 0; i < keys.size(); ++i) {
      keys[i] = (first_key + 7 * i) % kKeys;
      texts[i] = {Name(keys[i]), Value(keys[i], ++last_stamp_)};
      items[i] = {texts[i].first, texts[i].second};
    }
    const std::vector<Status> statuses = client.SetBatch(items);
    bool answered = true;
    for (size_t i = 0; i < keys.size(); ++i)
      answered &= Note(keys[i], first_stamp + i, statuses[i]);
    return answered;
  }

  const uint64_t number_;
  Random random_;
  uint64_t last_stamp_ = 0;
  std::vector<std::set<uint64_t>> allowed_{kKeys, {kDeleted}};
};

// Stops at the first round that loses something.
size_t LossesOverKills(const std::string& sync, const std::string& unsynced, int rounds) {
  const TempFolder folder;
  std::array<Writer, 2> writers = {Writer(1), Writer(2)};
  Random random(7);
  for (int round = 0;; ++round) {
    Process server({LEASEKV_BIN_DIR "/../tests/bin/durable_victim", folder.path(), sync, unsynced});
    // Some die while they make the directory, or recover it.
    if (round % 10 == 0 && round < rounds) {
      SystemClock().SleepFor(1ms * static_cast<int64_t>(random.Below(60)));
      continue;
    }
    EXPECT_TRUE(Eventually([&] { return server.output().ends_with('\n'); }));
    std::atomic<bool> killed = false;
    std::array<std::unique_ptr<Client>, writers.size()> clients;
    size_t losses = 0;
    for (size_t i = 0; i < writers.size(); ++i) {
      const Options options{.transport = i == 0 ? Transport::kShm : Transport::kTcp,
                            .timeout = 60s,
                            .cancelled = [&] { return killed.load(); }};
      EXPECT_OK(Client::Open(options, Trim(server.output()), &clients[i])) << server.output();
      if (testing::Test::HasFailure()) return 0;
      losses += writers[i].CountLosses(*clients[i]);
    }
    if (losses > 0 || round == rounds) return losses;

    const uint64_t enough = writers[0].answers + 5 + random.Below(60);
    const std::jthread first([&] { writers[0].WriteUntilFailure(*clients[0]); });
    const std::jthread second([&] { writers[1].WriteUntilFailure(*clients[1]); });
    EXPECT_TRUE(Eventually([&] { return writers[0].answers >= enough; }));
    EXPECT_EQ(server.Stop(SIGKILL), 128 + SIGKILL) << server.errors();
    killed = true;
  }
}

TEST(Kills, LoseNothingThatWasAcknowledged) {
  EXPECT_EQ(LossesOverKills("always", "keep", KillRounds(12)), 0);
}

TEST(Kills, LoseNothingThoughUnsyncedDataIsDropped) {
  EXPECT_EQ(LossesOverKills("always", "drop", KillRounds(12)), 0);
}

TEST(Kills, LoseNothingInTheFasterModeEither) {
  EXPECT_EQ(LossesOverKills("everysec", "keep", KillRounds(12)), 0);
}

// The faster mode may lose acknowledged batches with its unsynced data, but only whole ones.
TEST(Kills, KeepAllOfAnAtomicBatchOrNone) {
  for (const std::string sync : {"always", "everysec"}) {
    const TempFolder folder;
    Generations keys("key", 90 * kKiB);
    Random random(3);
    for (int round = 0; round < KillRounds(8); ++round) {
      Process server({LEASEKV_BIN_DIR "/../tests/bin/durable_victim", folder.path(), sync,
                      round % 2 == 0 ? "keep" : "drop"});
      ASSERT_TRUE(Eventually([&] { return server.output().ends_with('\n'); }));
      std::atomic<bool> killed = false;
      std::unique_ptr<Client> client;
      ASSERT_OK(Client::Open({.timeout = 60s, .cancelled = [&] { return killed.load(); }},
                             Trim(server.output()), &client));
      const std::optional<uint64_t> kept = keys.WholeAt(*client);
      ASSERT_TRUE(kept) << sync << ", round " << round;
      if (sync == "always") ASSERT_GE(kept, keys.acknowledged.load());
      keys.started = keys.acknowledged = kept.value_or(0);

      const uint64_t enough = keys.started + 2 + random.Below(20);
      const std::jthread writer([&] {
        while (keys.Advance(*client).ok()) continue;
      });
      EXPECT_TRUE(Eventually([&] { return keys.started >= enough; }));
      EXPECT_EQ(server.Stop(SIGKILL), 128 + SIGKILL) << server.errors();
      killed = true;
    }
  }
}

// So the tests above can fail.
TEST(Kills, LoseWritesInTheFasterModeIfUnsyncedDataIsDropped) {
  EXPECT_GT(LossesOverKills("everysec", "drop", 100), 0);
}

}  // namespace
}  // namespace leasekv
