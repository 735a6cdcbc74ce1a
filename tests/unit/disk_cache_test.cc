// The disk cache, through a real client, on a disk that works only while the client waits.

#include <deque>
#include <map>

#include "common/random.h"
#include "proto/transaction.h"
#include "tests/support/databases.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/rig.h"

namespace leasekv::server {
namespace {

class ManualDevice final : public CacheDevice {
 public:
  uint64_t size() const override { return ring.size(); }
  uint64_t end() const override { return end_; }
  uint64_t written() const override { return written_; }
  uint64_t errors() const override { return 0; }

  std::optional<uint64_t> AppendCopy(std::string_view bytes) override {
    const auto copy = std::make_shared<std::string>(bytes);
    return Append(*copy, [copy] {});
  }
  uint64_t Append(std::string_view bytes, Done done) override {
    work.emplace_back([=, this] {
      for (const char byte : bytes) ring[written_++ % size()] = byte;
      done();
    });
    return std::exchange(end_, end_ + bytes.size());
  }
  void Read(uint64_t position, std::span<char> into, Done done) override {
    work.emplace_back([=, this]() mutable {
      for (char& byte : into) byte = ring[position++ % size()];
      done();
    });
  }

  void Run() {
    for (; !work.empty(); work.pop_front()) work.front()();
  }

  std::string ring = std::string(16 * kMiB, '\0');
  std::deque<std::function<void()>> work;

 private:
  uint64_t end_ = 0;
  uint64_t written_ = 0;
};

class DiskCache : public testing::Test {
 protected:
  DiskCache() {
    rig.engine().EvictTo(device);
    rig.on_wait = [this] { device.Run(); };
  }
  ~DiskCache() override { device.Run(); }

  // Pushes all else out of the memory.
  void Evict() {
    for (int i = 0; i < 60; ++i, rig.clock().SleepFor(100ms))
      ASSERT_OK(client->Set(StrCat("filler", i), std::string(40'000, 'f')));
    device.Run();
  }

  ManualDevice device;
  Rig rig{kMiB};
  const std::unique_ptr<Client> client = rig.NewClient();
};

TEST_F(DiskCache, AnAtomicBatchComparesReplacesAndDeletesWhatIsOnTheDisk) {
  using Kind = AtomicWrite::Kind;
  for (const char* key : {"set", "deleted", "checked"}) ASSERT_OK(client->Set(key, "old"));
  const uint64_t version = InfoOf(*client, "set").version;
  for (int i = 0; i < 3; ++i) Evict();
  ASSERT_THAT(client->Leases("deleted", std::make_unique<proto::Stats>().get()),
              Is(Code::kNotFound));
  EXPECT_THAT(client->WriteAtomically(std::vector<AtomicWrite>{{.key = "set", .value = "lost"},
                                                               {Kind::kAdd, "checked"}}),
              Is(Code::kAlreadyExists));
  ASSERT_OK(client->WriteAtomically(std::vector<AtomicWrite>{
      {Kind::kSet, "set", "new", version}, {Kind::kDelete, "deleted"}, {Kind::kCheck, "checked"}}));
  for (int i = 0; i < 3; ++i) Evict();
  EXPECT_EQ(ValueOf(*client, "set") + ValueOf(*client, "checked"), "newold");
  EXPECT_EQ(ValueOf(*client, "deleted"), kMiss);
}

TEST_F(DiskCache, ALongTransactionWaitsForMemoryToLoadItsValues) {
  const std::string tail(1000, '+');
  const std::string padding(20'000, 'p');
  std::string steps;
  proto::AppendStep({{proto::Op::kSet, 0, "padding", padding}}, steps);
  for (int i = 0; i < 2; ++i) {
    const std::string key = StrCat("key", i);
    ASSERT_OK(client->Set(key, Pattern(key, 0, 30'000)));
    proto::AppendStep({{proto::Op::kAppend, 0, key, tail}}, steps);
  }
  for (int i = 0; i < 3; ++i) Evict();
  // Another transfer holds nearly all of the memory at first.
  const proto::Command set{.op = proto::Op::kSet, .key = "upload"};
  std::optional<Execution> upload(std::in_place, set, kNoConnection, 970'000);
  while (rig.engine().BeginUpload(*upload, rig.engine().Now()) != Progress::kDone) {
    device.Run();
    rig.Pass(100ms);
  }
  ASSERT_NE(upload->upload(), nullptr);
  rig.on_wait = [&] {
    upload.reset();
    device.Run();
  };
  client::Call call{.command = {proto::Op::kTransaction, 0, "padding", steps}};
  ASSERT_OK(Client::Impl::Of(*client).Run(call, std::nullopt));
  for (const char* key : {"key0", "key1"})
    EXPECT_TRUE(ValueOf(*client, key) == Pattern(key, 0, 30'000) + tail);
}

TEST_F(DiskCache, FlushesAndListsOneDatabase) {
  DatabaseCheck(client, [this] {
    for (int i = 0; i < 3; ++i) Evict();
  }).Run();
  EXPECT_GT(Stat(*client, "cache_dir_reads"), 20);
}

TEST_F(DiskCache, LosesNothingThatFitsWhateverIsDoneToIt) {
  device.ring.resize(128 * kMiB);
  Random random(1);
  std::map<std::string, std::string> values;
  for (uint64_t step = 0; step < 6000; ++step, rig.clock().SleepFor(5ms)) {
    const std::string key = StrCat("key", random.Below(600));
    const bool exists = values.contains(key);
    const std::string value = Pattern(key, step, random.Below(uint64_t{2} << random.Below(16)));
    switch (random.Below(10)) {
      case 0:
        ASSERT_EQ(client->Delete(key).ok(), values.erase(key) == 1);
        break;
      case 1:
        ASSERT_EQ(client->Add(key, value).ok(), values.emplace(key, value).second);
        break;
      case 2:
        ASSERT_EQ(client->Append(key, "+").ok(), exists);
        if (exists) values[key] += '+';
        break;
      case 3:
        ASSERT_EQ(client->Touch(key, 1h).ok(), exists);
        break;
      case 4:
      case 5:
        ASSERT_OK(client->Set(key, values[key] = value));
        break;
      default:
        ASSERT_EQ(client->Exists(key).ok(), exists);
        ASSERT_TRUE(ValueOf(*client, key) == (exists ? values[key] : kMiss)) << step;
    }
  }
  EXPECT_GT(Stat(*client, "cache_dir_reads"), 500);
  std::vector<std::string> listed;
  ASSERT_OK(client->ListKeys(
      "", [&](std::string_view key) { return values.contains(listed.emplace_back(key)); }));
  EXPECT_EQ(listed.size(), values.size());
  ASSERT_OK(client->Flush());
  EXPECT_EQ(Stat(*client, "cache_dir_records") + Stat(*client, "records"), 0);
}

TEST_F(DiskCache, WritesAValueThatIsOnlyReadOnceAndKeepsItsFlagsVersionAndTtl) {
  ASSERT_OK(client->Set("key", "value", {.ttl = 1h, .flags = 7}));
  const uint64_t version = InfoOf(*client, "key").version;
  Evict();
  for (int i = 0; i < 60; ++i) ASSERT_NE(ValueOf(*client, StrCat("filler", i)), kMiss);
  device.Run();
  const uint64_t written = device.written();
  for (int i = 0; i < 180; ++i, rig.clock().SleepFor(100ms))
    ASSERT_NE(ValueOf(*client, StrCat("filler", i % 60)), kMiss);
  EXPECT_LE(device.end() - written, 25 * 40'000);  // Those that had never been evicted.
  EXPECT_EQ(InfoOf(*client, "key").version, version);
  EXPECT_EQ(InfoOf(*client, "key").flags, 7);
  Evict();
  rig.clock().SleepFor(1h);
  EXPECT_THAT(client->Exists("key"), Is(Code::kNotFound));
}

TEST_F(DiskCache, ADamagedOrOverwrittenValueIsAMiss) {
  device.ring.resize(4 * kMiB);
  for (const char* key : {"damaged", "overwritten"}) ASSERT_OK(client->Set(key, StrCat(key, "!")));
  Evict();
  device.ring[device.ring.find("damaged!")] = 'D';
  EXPECT_EQ(ValueOf(*client, "damaged"), kMiss);
  EXPECT_EQ(Stat(*client, "cache_dir_errors"), 1);
  EXPECT_OK(client->Exists("overwritten"));
  Evict();
  Evict();
  EXPECT_THAT(client->Exists("overwritten"), Is(Code::kNotFound));
  EXPECT_LE(Stat(*client, "cache_dir_bytes"), device.size());
}

TEST_F(DiskCache, AWriteOrARefusedSetDuringALoadWins) {
  const auto other = rig.NewClient();
  for (const size_t size : {3UL, 2 * kMiB}) {
    ASSERT_OK(client->Set("key", "old"));
    Evict();
    Status written(Code::kUnavailable);
    rig.on_wait = [&] {
      if (written.code() == Code::kUnavailable) written = other->Set("key", std::string(size, 'n'));
      device.Run();
    };
    const std::string got = ValueOf(*client, "key");
    EXPECT_THAT(written, Is(size == 3 ? Code::kOk : Code::kNoRoom));
    EXPECT_EQ(got, size == 3 ? "nnn" : kMiss);
    rig.on_wait = [this] { device.Run(); };
  }
}

TEST_F(DiskCache, ADiskThatStopsHoldsWritesUpOnlyBriefly) {
  Evict();
  rig.on_wait = [this] { rig.engine().Clean(rig.engine().Now()); };
  for (int i = 0; i < 100; ++i) ASSERT_OK(client->Set(StrCat(i), std::string(40'000, 'v')));
  EXPECT_GT(Stat(*client, "cache_dir_skipped"), 50);
  EXPECT_EQ(ValueOf(*client, "filler0"), kMiss);
  EXPECT_OK(client->Set("large", std::string(100'000, 'v')));
  EXPECT_THAT(client->Set("larger", std::string(900'000, 'v')), Is(Code::kNoRoom));
  device.Run();
  EXPECT_EQ(Stat(*client, "transfer_bytes"), 0);
}

TEST_F(DiskCache, ALongAppendWorksOnAValueInMemoryOrOnDisk) {
  const std::string value(30'000, 'v');
  const std::string more(17'000, '+');
  for (const bool is_evicted : {false, true}) {
    Evict();
    ASSERT_OK(client->Set("key", value));
    if (is_evicted) Evict();
    ASSERT_OK(client->Append("key", more));
    EXPECT_TRUE(ValueOf(*client, "key") == value + more);
  }
}

TEST_F(DiskCache, AValueForALargeBufferIsLoadedAndThenReadFromMemory) {
  const std::string value = Pattern("key", 1, 100'000);
  ASSERT_OK(client->Set("key", value));
  Evict();
  std::string buffer(256 * kKiB, '\0');
  ASSERT_OK(client->RegisterBuffer(buffer));
  ASSERT_EQ(client->GetInto("key", buffer).size, value.size());
  EXPECT_TRUE(buffer.starts_with(value));
  EXPECT_EQ(Stat(*client, "cache_dir_reads"), 1);
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
  EXPECT_THAT(client->GetInto("absent", buffer).status, Is(Code::kNotFound));
  ASSERT_OK(client->UnregisterBuffer(buffer));
}

TEST_F(DiskCache, TheKeysOfTinyRecordsTakeABoundedHeap) {
  for (int i = 0; i < 30'000; ++i) ASSERT_OK(client->Set(StrCat(i), "v"));
  EXPECT_THAT(Stat(*client, "cache_dir_records"),
              testing::AllOf(testing::Gt(4000), testing::Lt(6000)));
}

TEST_F(DiskCache, AShardThatComesBackHasNoneOfItsOldValues) {
  Ownership& ownership = rig.engine().JoinCluster();
  ownership.SetAuthority(ServerTime(1h));
  for (size_t shard = 0; shard < cluster::kShards; ++shard)
    ownership.Set(shard, Ownership::State::kOwned);
  for (const char* key : {"moves", "stays"}) ASSERT_OK(client->Set(key, "v"));
  Evict();
  std::string records;
  rig.engine().TakeRecords(cluster::ShardOf("moves"), 0ns, records, rig.engine().Now());
  EXPECT_EQ(ValueOf(*client, "moves"), kMiss);
  EXPECT_EQ(ValueOf(*client, "stays"), "v");
}

}  // namespace
}  // namespace leasekv::server
