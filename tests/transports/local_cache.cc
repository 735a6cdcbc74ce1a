// The local cache with its real thread, on every transport.

#include <csignal>
#include <thread>

#include "bench/record_key.h"
#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

std::shared_ptr<LocalCache> NewCache(const LocalCacheOptions& options = {.bytes = kMiB}) {
  std::shared_ptr<LocalCache> cache;
  EXPECT_OK(LocalCache::Create(options, &cache));
  return cache;
}

bool BecomesLocal(Client& client, std::string_view key, std::string_view value) {
  return Eventually([&] {
    const uint64_t before = client.counters().local_hits;
    EXPECT_EQ(ValueOf(client, key), value);
    return client.counters().local_hits > before;
  });
}

// A write that had to wait out one of these leases would fail by its timeout.
constexpr server::ReadLeaseOptions kLongLeases{.max_term = 1min, .fixed_term = 1min};

TEST_P(Conformance, ALocalCacheIsSharedAndAnswersRecallsWhileItsClientsAreIdle) {
  Start({.memory_bytes = kMiB, .engine = {.read_leases = kLongLeases}});
  const auto writer = Connect();
  auto cache = NewCache();
  auto first = Connect({.local_cache = cache});
  auto second = Connect({.local_cache = cache});
  for (int round = 0; round < 5; ++round) {
    const std::string value = StrCat("value ", round);
    ASSERT_OK((round % 2 == 0 ? writer : first)->Set("key", value, {.timeout = 30s}));
    ASSERT_TRUE(BecomesLocal(*first, "key", value));
    std::vector<GetResult> results;
    second->GetBatch(std::vector<std::string_view>{"absent", "key"}, &results);
    EXPECT_TRUE(results[0].status.IsNotFound());
    EXPECT_EQ(results[1].value, value);
  }
  EXPECT_GT(second->counters().local_hits, 0);
  EXPECT_GE(Stat(*writer, "recalls"), 4);

  first.reset();
  second.reset();
  cache.reset();
  EXPECT_OK(writer->Set("key", "the leases were given back", {.timeout = 30s}));
}

TEST_P(Conformance, ALocalCopyEndsWithItsTtlHoweverLongTheLease) {
  Start({.memory_bytes = kMiB, .engine = {.read_leases = kLongLeases}});
  const auto writer = Connect();
  const auto cached = Connect({.local_cache = NewCache()});
  ASSERT_OK(writer->Set("cut", "v", {.ttl = 1h}));
  ASSERT_TRUE(BecomesLocal(*cached, "cut", "v"));
  ASSERT_OK(writer->Touch("cut", 150ms));
  ASSERT_OK(writer->Set("short", "v", {.ttl = 150ms}));
  for (Deadline ttl(SystemClock(), 150ms); !ttl.Passed(); SystemClock().SleepFor(1ms)) {
    for (const char* key : {"cut", "short"})
      ASSERT_THAT(ValueOf(*cached, key), testing::AnyOf("v", kMiss));
  }
  for (const char* key : {"cut", "short"}) EXPECT_EQ(ValueOf(*cached, key), kMiss);
}

TEST_P(Conformance, ALocalCopyKeepsItsRecordFromEvictionAndEndsWithAFlush) {
  Start({.memory_bytes = kMiB,
         .engine = {.lease = {.policy = server::LeaseOptions::Policy::kLease, .fixed_term = 1ms},
                    .read_leases = kLongLeases}});
  const auto writer = Connect();
  const auto cached = Connect({.local_cache = NewCache()});
  for (const char* key : {"held", "not held"}) ASSERT_OK(writer->Set(key, "v"));
  ASSERT_TRUE(BecomesLocal(*cached, "held", "v"));
  for (int i = 0; i < 1000 && writer->Exists("not held").ok(); ++i) {
    SkipServerTime(10ms);
    ASSERT_OK(writer->Set(StrCat(i), std::string(16'000, 'x')));
  }
  EXPECT_EQ(ValueOf(*writer, "not held"), kMiss);
  EXPECT_EQ(ValueOf(*writer, "held"), "v");
  ASSERT_TRUE(BecomesLocal(*cached, "held", "v"));
  ASSERT_OK(writer->Flush({.timeout = 30s}));
  EXPECT_EQ(ValueOf(*cached, "held"), kMiss);
}

TEST_P(Conformance, ARefusedWriteLooksTheSameLocallyByReadAndByRequest) {
  Start({.memory_bytes = kMiB, .engine = {.read_leases = kLongLeases}});
  const auto writer = Connect();
  const auto cached = Connect({.local_cache = NewCache()});
  const auto asking = Connect({.one_sided_gets = false});
  const auto expect_everywhere = [&](std::string_view value) {
    for (Client* reader : {cached.get(), writer.get(), asking.get()})
      EXPECT_EQ(ValueOf(*reader, "key"), value);
  };
  const std::string_view too_large = Zeros(proto::kMaxValueBytes + 1);
  for (const auto& [value, code] : {std::pair(too_large, Code::kInvalidArgument),
                                    std::pair(too_large.substr(0, kMiB), Code::kNoRoom)}) {
    for (const bool in_a_batch : {false, true}) {
      ASSERT_OK(writer->Set("key", "old"));
      ASSERT_TRUE(BecomesLocal(*cached, "key", "old"));
      if (in_a_batch) {
        EXPECT_THAT(writer->SetBatch(std::vector<KeyValue>{{"key", value}, {"next", "v"}}),
                    testing::ElementsAre(Is(code), Is(Code::kOk)));
      } else {
        std::string old;
        RecordInfo info;
        ASSERT_OK(writer->Get("key", &old, &info));
        EXPECT_FALSE(writer->Add("key", value).ok());
        EXPECT_THAT(writer->CompareAndSet("key", value, info.version), Is(code));
        EXPECT_THAT(writer->Append("key", value), Is(code));
        EXPECT_THAT(writer->Prepend("key", value), Is(code));
        expect_everywhere("old");
        ASSERT_TRUE(BecomesLocal(*cached, "key", "old"));
        EXPECT_THAT(writer->Set("key", value), Is(code));
      }
      expect_everywhere(kMiss);
    }
  }
}

TEST_P(Conformance, ALocalCacheRefusesABadSizeAndASecondServer) {
  std::shared_ptr<LocalCache> cache;
  EXPECT_THAT(LocalCache::Create({.bytes = 1000}, &cache),
              Is(Code::kInvalidArgument, "64KiB to 1TiB"));
  Start({.memory_bytes = kMiB});
  cache = NewCache();
  const auto client = Connect({.local_cache = cache});
  const Daemon other({});
  std::unique_ptr<Client> second;
  EXPECT_THAT(Client::Open({.local_cache = cache}, other.address(), &second),
              Is(Code::kInvalidArgument, "make another"));
  // Before it dials, or its keepers would show these servers the first one's token.
  EXPECT_THAT(Client::Open({.local_cache = cache}, "127.0.0.1:1,127.0.0.1:2", &second),
              Is(Code::kInvalidArgument, "make another"));
}

TEST_P(Race, ThreadsSharingASmallCacheNeverReadAStaleValue) {
  Start({.memory_bytes = 4 * kMiB, .engine = {.read_leases = {.fixed_term = 100ms}}});
  constexpr size_t kKeys = 100;
  std::array<std::atomic<uint64_t>, kKeys> acknowledged{};
  const auto writer = Connect();
  for (size_t key = 0; key < kKeys; ++key)
    ASSERT_OK(writer->Set(StrCat(key), Pattern(StrCat(key), 0, 1000)));

  const auto cache = NewCache({.bytes = 64 * kKiB, .on_demand = true});
  std::atomic<uint64_t> local_hits = 0;
  std::vector<std::jthread> readers(2);
  for (std::jthread& thread : readers) {
    thread =
        std::jthread([&, client = Connect({.local_cache = cache})](const std::stop_token& stop) {
          for (uint64_t i = 0; !stop.stop_requested(); ++i) {
            const size_t key = i % 3 == 0 ? i % kKeys : i % 4;
            const uint64_t oldest = acknowledged[key];
            const uint64_t hits_before = client->counters().local_hits;
            const std::string value = ValueOf(*client, StrCat(key));
            std::string_view rest = value;
            ASSERT_TRUE(bench::ValueIsIntact(StrCat(key), value));
            ASSERT_GE(Take<uint64_t>(rest), oldest);
            local_hits += client->counters().local_hits - hits_before;
          }
        });
  }
  for (uint64_t write = 1; (local_hits < 2000 || Stat(*writer, "recalls") < 100) && !HasFailure();
       ++write) {
    const size_t key = write % 4;
    ASSERT_OK(writer->Set(StrCat(key), Pattern(StrCat(key), write, 1000)));
    acknowledged[key] = write;
    SystemClock().SleepFor(2ms);
  }
}

TEST_P(Faults, AStoppedHolderDelaysAWriteByAtMostTheTerm) {
  Daemon server({"--bind=" + Host(), "--insecure", "--max_read_lease=1500ms"});
  const auto writer = ConnectTo(server.address());
  Process holder({"leasekv-bench", "--server=" + server.address(), "--workload=c", "--records=1",
                  StrCat("--transport=", TransportName(GetParam())), "--local_cache=1MiB",
                  "--rate=500", "--duration=100s", "--timeout=60s"});
  ASSERT_TRUE(Eventually([&] { return Stat(*writer, "read_leases") > 0; })) << holder.errors();
  holder.Freeze();
  bench::RecordKey key;
  key.Assign(bench::KeyFormat().NumberOf(0), 1);
  // The timeout is the term, and a margin for a slow machine. The unit tests check the exact wait.
  EXPECT_OK(writer->Set(key.view(), "new", {.timeout = 1500ms + 1500ms}));
  EXPECT_EQ(Stat(*writer, "recalls"), 1);
}

TEST_P(Faults, ALocalCacheServesNoOldServersValueAndRecovers) {
  const std::vector<std::string> flags = {"--bind=" + Host(), "--insecure", "--max_read_lease=60s"};
  std::optional<Daemon> server(flags);
  const auto cached = ConnectTo(server->address(), {.local_cache = NewCache()});
  ASSERT_OK(cached->Set("key", "old"));
  ASSERT_TRUE(BecomesLocal(*cached, "key", "old"));
  const std::string port = "--port=" + server->port();
  server->Stop(SIGKILL);
  server.emplace(std::vector{flags[0], flags[1], port});
  ASSERT_OK(ConnectTo(server->address())->Set("key", "new"));
  EXPECT_TRUE(BecomesLocal(*cached, "key", "new"));
}

}  // namespace
}  // namespace leasekv
