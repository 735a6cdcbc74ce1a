// An engine that goes on from another, in the same memory or in new.

#include <fcntl.h>

#include <filesystem>
#include <map>

#include "common/files.h"
#include "common/random.h"
#include "server/engine/former_region.h"
#include "server/state/memory_checksum.h"
#include "server/state/saved_state.h"
#include "tests/support/matchers.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

using Policy = LeaseOptions::Policy;
using proto::Op;

// One cache, through its lives.
class Restartable {
 public:
  explicit Restartable(const Layout& layout, const LeaseOptions& lease = {})
      : options_{.lease = lease}, region_(Must(Mapping::Private(layout.region_bytes()))) {
    engine.emplace(region_.data(), layout, Secrets{11, 22}, options_, clock);
    engine->Succeed({.version_origin = 1000h, .silence = 0ns});
  }

  void RestartInPlace() {
    const Layout layout = engine->layout();
    const EngineState state = engine->Save();
    ASSERT_FALSE(state.internals.empty());
    engine.emplace(region_.data(), Contents::kSaved, layout, state, options_, clock);
    engine->Succeed({.silence = 0ns});
  }

  uint64_t MoveTo(const Layout& layout, const LeaseOptions& lease = {}) {
    const Mapping former = std::move(region_);
    return MoveFrom(former.bytes(), engine->Save(), layout, lease);
  }

  uint64_t MoveFrom(std::span<char> bytes, const EngineState& state, const Layout& layout,
                    const LeaseOptions& lease = {}) {
    options_.lease = lease;
    region_ = Must(Mapping::Private(layout.region_bytes()));
    engine.emplace(region_.data(), Contents::kZeros, layout, state, options_, clock);
    FormerRegion records(bytes, state.geometry, [this](std::span<char> unneeded) {
      std::ranges::fill(unneeded, 0);
      released_bytes += unneeded.size();
    });
    const uint64_t left_out = engine->MoveIn(records, state.chains);
    engine->Succeed({.silence = 0ns});
    return left_out;
  }

  Outcome Run(const proto::Command& command) {
    clock.SleepFor(100us);
    Execution execution(command);
    Progress progress = Progress::kPartial;
    while (progress == Progress::kPartial) progress = engine->Advance(execution, engine->Now());
    EXPECT_EQ(progress, Progress::kDone);
    return std::move(execution.outcome);
  }
  Outcome Set(std::string_view key, std::string_view value, Duration ttl = 0ns,
              uint32_t flags = 0) {
    return Run({.op = Op::kSet, .flags = flags, .key = key, .value = value, .ttl = ttl});
  }
  void SetAfter(std::string_view key, std::string_view value, std::string_view parent) {
    const proto::Modifiers link{.parent_hash = engine->geometry().HashKey(parent)};
    EXPECT_OK(Run({.op = Op::kSet, .key = key, .value = value, .modifiers = &link}).status);
  }
  Outcome Get(std::string_view key) { return Run({.op = Op::kGet, .key = key}); }
  bool Has(std::string_view key) { return Run({.op = Op::kExists, .key = key}).status.ok(); }
  double Stat(const char* name) { return engine->Stats().at(name); }
  double TermsOf(std::string_view key) {
    return Must(engine->LeasesOf(key, engine->Now())).at("residency_terms");
  }

  // Stores a key as a fill, and reads it until it is in the top stage.
  void MakeHot(std::string_view key, std::string_view value) {
    (void)Get(key);
    const uint64_t version = Set(key, value).version;
    for (int use = 0; use < 3; ++use) {
      clock.SleepFor(Duration(static_cast<int64_t>(3e9 * Stat("lease_term_s"))));
      engine->Renew({engine->geometry().HashKey(key), version}, engine->Now());
    }
  }

  ManualClock clock;
  std::optional<Engine> engine;
  uint64_t released_bytes = 0;

 private:
  EngineOptions options_;
  Mapping region_;
};

Layout InPartitions(uint64_t bytes, uint32_t partitions) {
  Layout layout = Layout::For(bytes / partitions, 1);
  layout.partitions = partitions;
  return layout;
}

class Restarts : public testing::TestWithParam<Policy> {};
INSTANTIATE_TEST_SUITE_P(Under, Restarts, testing::Values(Policy::kStaged, Policy::kLease));

// There is no get of an absent key, since the policy does not keep its memory of evicted keys.
TEST_P(Restarts, InPlaceChangeNothingOfWhatTheCacheDoesNext) {
  Restartable restarted(InPartitions(512 * kKiB, 2), {GetParam()});
  Restartable twin(InPartitions(512 * kKiB, 2), {GetParam()});
  Random random(1);
  for (int step = 0; step < 30'000; ++step) {
    if (step % 500 == 0) restarted.RestartInPlace();
    const uint64_t number = random.Below(3000);
    const std::string key = StrCat("key", number);
    const std::string value(random.Below(number % 50 == 0 ? 9000 : 600), 'v');
    const uint64_t choice = random.Below(8);
    const bool is_present = twin.Has(key);
    ASSERT_EQ(restarted.Has(key), is_present) << step;
    for (Restartable* cache : {&restarted, &twin}) {
      if (choice == 0) (void)cache->Run({.op = Op::kDelete, .key = key});
      if (choice == 1) (void)cache->Set(key, value, 300ms);
      if (choice == 2 && number > 0) cache->SetAfter(key, value, StrCat("key", number - 1));
      if (choice == 3 || choice == 4) (void)cache->Set(key, value);
      if (choice > 4 && is_present) (void)cache->Run({.op = Op::kTouch, .key = key});
    }
  }
  EXPECT_GT(twin.Stat("evictions"), 1000);
  EXPECT_GT(twin.Stat("expirations"), 1000);
  for (const char* name : {"records", "used_bytes", "leased_bytes", "lease_term_s", "chained_keys"})
    EXPECT_EQ(restarted.Stat(name), twin.Stat(name)) << name;
}

TEST_P(Restarts, WithOtherSettingsKeepValuesFlagsVersionsAndTtls) {
  Restartable cache(InPartitions(32 * kMiB, 1));
  std::map<std::string, std::pair<std::string, uint64_t>> written;
  for (uint32_t i = 0; i < 20'000; ++i) {
    const std::string value(i % 100 == 0 ? 100'000 : i % 64, static_cast<char>('a' + i % 26));
    const std::string key = StrCat("key", i);
    written[key] = {value, cache.Set(key, value, i % 2 == 0 ? 0ns : 1h, i % 3).version};
  }
  EXPECT_OK(cache.Set("brief", "value", 1s).status);
  cache.clock.SleepFor(2s);
  for (const uint32_t partitions : {3, 2, 1}) {
    EXPECT_EQ(cache.MoveTo(InPartitions(40 * kMiB, partitions), {GetParam()}), 0);
    EXPECT_EQ(cache.Stat("records"), written.size());
  }
  EXPECT_GT(cache.released_bytes, 3 * 8 * kMiB);
  for (uint32_t i = 0; i < written.size(); ++i) {
    const std::string key = StrCat("key", i);
    const Outcome got = cache.Get(key);
    ASSERT_OK(got.status);
    ASSERT_EQ(std::pair(std::string(got.value()), got.version), written[key]);
    ASSERT_EQ(got.flags, i % 3);
  }
  cache.clock.SleepFor(1h);
  while (cache.engine->Clean(cache.engine->Now()) == 0ns) continue;
  EXPECT_EQ(cache.Stat("records"), written.size() / 2);
  // The time of day is 1000 hours behind since the first restart.
  EXPECT_GT(cache.Set("key0", "new").version, written["key19999"].second);
}

TEST_P(Restarts, IntoLessMemoryLeaveACacheThatStillTakesWrites) {
  for (const std::optional<Duration> term :
       {std::optional<Duration>(), std::optional<Duration>(1h)}) {
    Restartable cache(InPartitions(4 * kMiB, 1), {.fixed_term = term});
    Random random(2);
    const auto churn = [&](int steps) {
      for (int step = 0; step < steps; ++step) {
        const std::string key = StrCat("key", random.Below(1 + random.Below(30'000)));
        if (step % 4 != 0 && cache.Get(key).status.ok()) continue;
        ASSERT_OK(cache.Set(key, std::string(random.Below(900), 'v')).status);
      }
    };
    churn(20'000);
    EXPECT_GT(cache.MoveTo(InPartitions(kMiB, 2), {GetParam(), std::nullopt, term}), 0);
    EXPECT_GT(cache.Stat("used_bytes"), 0.97 * cache.Stat("capacity_bytes"));
    churn(10'000);
    EXPECT_OK(cache.Run(kFlushAll).status);
    EXPECT_EQ(cache.Stat("used_bytes") + cache.Stat("leased_bytes"), 0);
  }
}

TEST(Restart, KeepsTheTermsThatRecordsHaveEarned) {
  Restartable cache(InPartitions(kMiB, 1));
  cache.MakeHot("hot", "value");
  const double terms = cache.TermsOf("hot");
  ASSERT_GT(terms, 4);
  cache.RestartInPlace();
  EXPECT_EQ(cache.TermsOf("hot"), terms);
  cache.MoveTo(InPartitions(2 * kMiB, 1));
  EXPECT_EQ(cache.TermsOf("hot"), terms);
}

TEST(Restart, IntoLessMemoryKeepsPromisedThenHotThenRecentRecordsAndTheirHeads) {
  Restartable cache(InPartitions(8 * kMiB, 1));
  const std::string value(1000, 'v');
  cache.MakeHot("hot", value);
  EXPECT_OK(cache.Set("head", value).status);
  EXPECT_OK(
      cache.Run({.op = Op::kSet, .key = "promised", .value = value, .lease_for = 1min}).status);
  for (int i = 0; i < 5000; ++i) EXPECT_OK(cache.Set(StrCat("key", i), value).status);
  cache.SetAfter("tail", value, "head");
  EXPECT_OK(cache.Get("key0").status);

  EXPECT_GT(cache.MoveTo(InPartitions(kMiB, 1)), 4000);
  for (const char* key : {"promised", "hot", "head", "tail", "key0"})
    EXPECT_TRUE(cache.Has(key)) << key;
  for (int i = 1; i < 4000; ++i) ASSERT_FALSE(cache.Has(StrCat("key", i))) << i;
  for (int i = 4200; i < 5000; ++i) ASSERT_TRUE(cache.Has(StrCat("key", i))) << i;
  EXPECT_EQ(cache.Stat("chained_keys"), 2);

  // The oldest go first, and the promise holds.
  for (int i = 0; i < 400; ++i) EXPECT_OK(cache.Set(StrCat("new", i), value).status);
  EXPECT_FALSE(cache.Has("key4300"));
  EXPECT_TRUE(cache.Has("key4900"));
  for (int i = 400; i < 4000; ++i) EXPECT_OK(cache.Set(StrCat("new", i), value).status);
  EXPECT_TRUE(cache.Has("promised"));
}

TEST(Restart, WaitsForReadLeasesAndForNothingElse) {
  Restartable cache(InPartitions(kMiB, 1));
  const proto::RecordId record{cache.engine->geometry().HashKey("key"),
                               cache.Set("key", "v").version};
  cache.RestartInPlace();
  EXPECT_EQ(cache.engine->silence(), 0ns);
  const Duration term = cache.engine->GrantReadLease(std::make_shared<Mailbox>([] {}),
                                                     {record, 1000, 1}, 1, cache.engine->Now());
  ASSERT_GT(term, 100ms);
  for (int restarts = 1; restarts <= 2; ++restarts) {
    cache.clock.SleepFor(10ms);
    cache.RestartInPlace();
    EXPECT_EQ(cache.engine->silence(), term - restarts * 10ms);
  }
}

// A server of format 1 with --memory=1MiB left these files.
TEST(Restart, OpensAStateDirectoryOfFormat1) {
  const auto folder = std::filesystem::path(__FILE__).parent_path() / "../fixtures/state-1";
  const Fd state_file(open((folder / "leasekv.state").c_str(), O_RDONLY));
  const SavedState state = Must(DecodeState(Must(ReadUpTo(state_file.get(), kMiB))));
  SharedMemory memory{Fd(open((folder / "leasekv.memory").c_str(), O_RDONLY))};
  memory.mapping = Must(Mapping::OfFile(memory.file, Mapping::Access::kRead));
  EXPECT_EQ(ChecksumOf(memory), state.memory_checksum);

  Restartable cache(InPartitions(kMiB, 1));
  cache.clock.SleepFor(state.last_served - cache.clock.Now());
  EXPECT_EQ(cache.MoveFrom(memory.mapping.bytes(), state.engine, InPartitions(2 * kMiB, 1)), 0);
  cache.clock.SleepFor(proto::kTrustTerm);
  EXPECT_EQ(cache.Stat("records"), 4);
  EXPECT_EQ(cache.Stat("chained_keys"), 2);
  EXPECT_EQ(cache.Get("short").value(), "value");
  EXPECT_EQ(cache.Get("long").value(), std::string(70'000, 'x'));
  EXPECT_EQ(cache.Get("flags").flags, 7);
  cache.clock.SleepFor(1h);
  EXPECT_FALSE(cache.Has("ttl"));
}

}  // namespace
}  // namespace leasekv::server
