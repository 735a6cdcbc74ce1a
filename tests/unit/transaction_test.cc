// Transactions in a cache: with several partitions, and with no memory to spare.

#include "proto/transaction.h"

#include <thread>

#include "tests/support/databases.h"
#include "tests/support/generations.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

Layout LayoutOfPartitions(uint32_t partitions) {
  Layout layout = Layout::For(kMiB, 1);
  layout.partitions = partitions;
  return layout;
}

// Runs steps with no client or connection, and so on any thread.
Status RunSteps(Engine& engine, std::span<const proto::Command> commands, ServerTime now) {
  std::string steps;
  for (const proto::Command& step : commands) proto::AppendStep({step}, steps);
  const proto::Command command{
      .op = proto::Op::kTransaction, .key = commands.front().key, .value = steps};
  Execution execution(command);
  EXPECT_EQ(engine.Advance(execution, now), Progress::kDone);
  return execution.outcome.status;
}

TEST(Transactions, ThreadsThatLockSeveralPartitionsShowNoReaderAPart) {
  struct Yielding final : StoreObserver {
    void OnStep() override { std::this_thread::yield(); }
    void OnEvict(const proto::RecordHeader& /*record*/) override { ADD_FAILURE(); }
  } yielding;
  Rig rig(LayoutOfPartitions(4), {.observer = &yielding});
  const auto reader = rig.NewClient();
  ASSERT_OK(reader->Flush());
  const auto commit = [&rig, now = rig.engine().Now()](std::span<const AtomicWrite> writes) {
    std::vector<proto::Command> steps;
    for (const AtomicWrite& write : writes) {
      const bool deletes = write.kind == AtomicWrite::Kind::kDelete;
      steps.push_back({deletes ? proto::Op::kDelete : proto::Op::kSet, 0, write.key, write.value});
    }
    return RunSteps(rig.engine(), steps, now);
  };
  std::array<Generations, 2> groups = {Generations("a", 300), Generations("b", 300)};
  const auto write = [&](const std::stop_token& stop, size_t group) {
    for (; !stop.stop_requested(); std::this_thread::yield())
      EXPECT_OK(groups[group].AdvanceWith(commit));
  };
  const std::jthread first(write, 0);
  const std::jthread second(write, 1);
  std::array<uint64_t, 2> seen{};
  Random random(1);
  for (size_t reads = 0;
       !testing::Test::HasFailure() && (reads < 3000 || std::ranges::min(seen) < 100); ++reads) {
    seen[reads % 2] =
        groups[reads % 2].ReadAfter(seen[reads % 2], *reader, random.Below(Generations::kKeys));
  }
}

TEST(Transactions, RecordsThatHaveExpiredAlreadyAreNotStored) {
  Rig rig(16 * kKiB);
  const auto client = rig.NewClient();
  ASSERT_OK(client->Set("key0", "old"));
  std::vector<std::string> keys(12);
  std::vector<proto::Command> steps;
  for (std::string& key : keys) {
    key = StrCat("key", steps.size());
    steps.push_back({.op = proto::Op::kSet, .key = key, .ttl = proto::kAlreadyOver});
  }
  ASSERT_OK(RunSteps(rig.engine(), steps, rig.engine().Now()));
  EXPECT_EQ(ValueOf(*client, "key0"), kMiss);
  EXPECT_EQ(Stat(*client, "used_bytes") + Stat(*client, "expirations"), 0);
}

// A head's tail may lie in another partition that the transaction has locked.
TEST(Transactions, MakeRoomAmongChainsThatCrossTheirPartitions) {
  Rig rig(LayoutOfPartitions(2), {.lease = {.fixed_term = 1ms}});
  const auto client = rig.NewClient();
  const proto::Geometry& geometry = rig.engine().geometry();
  int number = 0;
  const auto key_in = [&](size_t partition) {
    while (Spread(geometry.HashKey(StrCat(++number)), 2) != partition) continue;
    return StrCat(number);
  };
  const std::string value(20'000, 'v');
  for (std::string head; Stat(*client, "evictions") == 0;) {
    ASSERT_OK(client->Set(head = key_in(0), value));
    ASSERT_OK(client->Set(key_in(1), "tail", {.after = head}));
  }
  rig.Pass(1s);
  const std::array keys = {key_in(0), key_in(1)};
  const std::string large(90'000, 'l');
  ASSERT_OK(client->WriteAtomically(
      std::array{AtomicWrite{.key = keys[0], .value = large}, AtomicWrite{.key = keys[1]}}));
  EXPECT_TRUE(ValueOf(*client, keys[0]) == large);
}

// The parameters are the partitions, and the largest value of those in the cache and in a batch.
class BatchesIntoAFullCache : public testing::TestWithParam<std::tuple<uint32_t, size_t, size_t>>,
                              public StoreObserver {
 protected:
  void OnStep() override {}
  void OnEvict(const proto::RecordHeader& record) override { EXPECT_FALSE(record.lease.leased()); }

  Rig rig{LayoutOfPartitions(std::get<0>(GetParam())),
          {.lease = {.fixed_term = 24h}, .observer = this}};
  const std::unique_ptr<Client> client = rig.NewClient();
  Random random{1};
};
INSTANTIATE_TEST_SUITE_P(With, BatchesIntoAFullCache,
                         testing::Values(std::tuple(1, 4, 4), std::tuple(1, 200, 4),
                                         std::tuple(1, 4, 60'000), std::tuple(1, 30'000, 4),
                                         std::tuple(1, 30'000, 30'000), std::tuple(3, 3000, 8000)));

TEST_P(BatchesIntoAFullCache, AreTakenUpToTheStatedSizeAndEvictNoLeasedRecord) {
  const auto [partitions, largest_held, largest_new] = GetParam();
  // Leases come to cover all that they may.
  int filled = 0;
  for (const auto is_full = [&] { return Stat(*client, "evictions") >= 100 * partitions; };
       filled % 100 != 0 || !is_full(); ++filled) {
    const std::string key = StrCat("h", filled);
    const Status set = client->Set(key, Zeros(random.Below(largest_held)), {.lease_for = 60s});
    ASSERT_TRUE(set.ok() || set.code() == Code::kNotLeased) << set.ToString();
  }
  const double leased = Stat(*client, "leased_bytes");
  EXPECT_GT(leased, 0.8 * Stat(*client, "capacity_bytes"));

  for (int round = 0; round < 12; ++round) {
    const bool replaces = round >= 8;  // Leased records, too.
    std::map<std::string, std::string> values;
    for (uint64_t bytes = 0;;) {
      const std::string key = replaces && random.Below(2) == 0 ? StrCat("h", random.Below(filled))
                                                               : StrCat("n", random.Below(100'000));
      const size_t size = random.Below(1 + (largest_new >> random.Below(4)));
      bytes += GranulesFor(Attributes().ShapeFor(key.size(), size)) * kGranuleBytes;
      if (bytes > rig.layout().assured_value_bytes) break;
      values[key] = std::string(size, static_cast<char>('a' + round));
    }
    std::vector<AtomicWrite> writes;
    writes.reserve(values.size());
    for (const auto& [key, value] : values) writes.push_back({.key = key, .value = value});
    const Instant start = rig.clock().Now();
    ASSERT_OK(client->WriteAtomically(writes)) << "round " << round;
    EXPECT_EQ(rig.clock().Now(), start) << "it had to wait in round " << round;
    EXPECT_EQ(Stat(*client, "transfer_bytes"), 0);
    for (const auto& [key, value] : values) ASSERT_TRUE(client->Exists(key).ok()) << key;
    if (!replaces) EXPECT_GE(Stat(*client, "leased_bytes"), leased);
  }
  ASSERT_OK(client->Flush());
  EXPECT_EQ(Stat(*client, "used_bytes"), 0);
}

TEST(Databases, AreFlushedAndListedOneAtATime) {
  Rig rig(LayoutOfPartitions(3), {});
  const auto client = rig.NewClient();
  DatabaseCheck(client, [] {}).Run();
}

}  // namespace
}  // namespace leasekv::server
