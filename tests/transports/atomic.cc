// Atomic batches, through the clients.

#include <future>
#include <thread>

#include "proto/transaction.h"
#include "tests/support/generations.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

using AtomicKind = AtomicWrite::Kind;
using AtomicWrites = std::vector<AtomicWrite>;

TEST_P(Conformance, AnAtomicBatchMakesEveryKindOfWriteInOrder) {
  Start();
  const auto client = Connect();
  for (const char* key : {"swapped", "checked", "deleted"}) ASSERT_OK(client->Set(key, "old"));
  const uint64_t checked = InfoOf(*client, "checked").version;
  ASSERT_OK(client->WriteAtomically(AtomicWrites{
      {.key = "set", .value = "first"},
      {.key = "set", .value = "second", .ttl = 1h, .flags = 7},
      {.key = "swapped", .value = "new", .version = InfoOf(*client, "swapped").version},
      {.kind = AtomicKind::kCheck, .key = "checked", .version = checked},
      {.kind = AtomicKind::kCheck, .key = "set"},
      {.kind = AtomicKind::kDelete, .key = "deleted"},
      {.kind = AtomicKind::kDelete, .key = "absent"},
      {.kind = AtomicKind::kAdd, .key = "added", .value = "new"}}));
  EXPECT_EQ(ValueOf(*client, "set"), "second");
  EXPECT_EQ(InfoOf(*client, "set").flags, 7);
  EXPECT_EQ(ValueOf(*client, "swapped") + ValueOf(*client, "added"), "newnew");
  EXPECT_EQ(InfoOf(*client, "checked").version, checked);
  EXPECT_EQ(ValueOf(*client, "deleted"), kMiss);
  SkipServerTime(61min);
  EXPECT_THAT(client->Exists("set"), Is(Code::kNotFound));
  EXPECT_OK(client->WriteAtomically({}));
}

TEST_P(Conformance, AnAtomicBatchThatFailsChangesNothing) {
  Start();
  const auto client = Connect();
  ASSERT_OK(client->Set("key", "old"));
  ASSERT_OK(client->Set("other", "old"));
  const auto with = [&](const AtomicWrite& write) {
    Status status = client->WriteAtomically(
        AtomicWrites{{.key = "key", .value = "new"}, write, {.key = "later", .value = "new"}});
    EXPECT_EQ(ValueOf(*client, "key") + ValueOf(*client, "other"), "oldold");
    EXPECT_EQ(ValueOf(*client, "later"), kMiss);
    return status;
  };
  EXPECT_THAT(with({.kind = AtomicKind::kAdd, .key = "other"}), Is(Code::kAlreadyExists));
  EXPECT_THAT(with({.kind = AtomicKind::kCheck, .key = "absent"}), Is(Code::kNotFound));
  for (const AtomicKind kind : {AtomicKind::kSet, AtomicKind::kDelete, AtomicKind::kCheck}) {
    EXPECT_THAT(with({.kind = kind, .key = "other", .version = 0}), Is(Code::kVersionMismatch));
    EXPECT_THAT(with({.kind = kind, .key = "absent", .version = 1}), Is(Code::kNotFound));
  }
  EXPECT_THAT(with({.key = ""}), Is(Code::kInvalidArgument, "write 1 of the batch: the key"));
  EXPECT_THAT(with({.key = "other", .ttl = -1s}), Is(Code::kInvalidArgument, "TTL"));
  EXPECT_THAT(with({.kind = AtomicKind::kAdd, .key = "absent", .version = 1}),
              Is(Code::kInvalidArgument, "no version"));
  EXPECT_THAT(with({.kind = AtomicKind::kDelete, .key = "other", .ttl = 1s}),
              Is(Code::kInvalidArgument, "stores nothing"));
  EXPECT_THAT(with({.key = "other", .value = Zeros(2 * kMiB)}), Is(Code::kNoRoom, "--memory"));
  EXPECT_THAT(with({.key = "other", .value = Zeros(proto::kMaxTransactionBytes)}),
              Is(Code::kNoRoom, "split it"));
  EXPECT_THAT(client->WriteAtomically(AtomicWrites(proto::kMaxSteps + 1, {.key = "key"})),
              Is(Code::kNoRoom, "65535 steps"));
  EXPECT_EQ(ValueOf(*client, "key"), "old");
}

TEST_P(Conformance, AnAtomicBatchMayBeLongerThanAMessageAndLieInRegisteredMemory) {
  Start();
  std::string large = Pattern("large", 1, 700 * kKiB);
  const auto client = Connect();
  ASSERT_OK(client->RegisterBuffer(large));
  std::vector<std::string> keys(2000);
  AtomicWrites writes = {{.key = "large", .value = large}};
  for (std::string& key : keys) {
    key = StrCat("key", writes.size());
    writes.push_back({.key = key, .value = key});
  }
  ASSERT_OK(client->WriteAtomically(writes));
  EXPECT_TRUE(ValueOf(*client, "large") == large);
  for (const std::string& key : keys) ASSERT_EQ(ValueOf(*client, key), key);
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(Conformance, AnAsyncAtomicBatchKeepsItsPlaceOnEachOfItsKeys) {
  Start();
  const auto client = ConnectAsync();
  const auto expect_ok = [](const Status& status) { EXPECT_OK(status); };
  const auto expect = [&](const char* key, std::string_view wanted) {
    ASSERT_OK(client->Get(key, [key, value = std::string(wanted)](const GetResult& got) {
      EXPECT_EQ(got.status.ok() ? got.value : kMiss, value) << key;
    }));
  };
  std::promise<void> go_on;
  ASSERT_OK(client->Get("gate", [&](const GetResult&) { go_on.get_future().wait(); }));
  for (int round = 0; round < 20; ++round) {
    const std::string text = StrCat(round);
    EXPECT_OK(client->Set("b", std::string(100 * kKiB, 'b'), expect_ok));
    EXPECT_OK(client->Set("c/1", "before", expect_ok));
    expect("c/1", "before");
    const AtomicWrites writes = {{.key = "a", .value = text},
                                 {.key = "b", .value = "twice"},
                                 {.key = "b", .value = text},
                                 {.kind = AtomicKind::kAdd, .key = "c/2"}};
    EXPECT_OK(client->WriteAtomically(writes, expect_ok));
    expect("b", text);
    EXPECT_OK(client->DeletePrefix("c/", [](const Status& status, uint64_t count) {
      EXPECT_OK(status);
      EXPECT_EQ(count, 2);
    }));
    EXPECT_OK(client->WriteAtomically(AtomicWrites{{.key = "d"}, {.key = "c/1", .value = text}},
                                      expect_ok));
    expect("c/1", text);
    expect("c/2", kMiss);
  }
  go_on.set_value();
  client->Drain();
}

TEST_P(Faults, AnAtomicBatchThatIsNotAnsweredIsUnknownAndHoldsUpNoOtherKey) {
  Start(
      {.memory_bytes = kMiB, .engine = {.read_leases = {.max_term = 10min, .fixed_term = 10min}}});
  const auto client = ConnectAsync();
  const auto reader = Connect();
  ASSERT_OK(reader->Set("held", "old"));
  // This holder never answers a recall.
  client::CoreCounters counters;
  client::Connection holder(Must(NewDialer()->Dial(deadline)), SystemClock(), counters);
  const proto::LeaseRequest request{
      {holder.link().geometry.HashKey("held"), InfoOf(*reader, "held").version}, 100, 1};
  client::Call lease{.command = {.op = proto::Op::kLease, .value = BytesOf(request)}};
  ASSERT_OK(holder.Await(lease, deadline));

  const AtomicWrites writes = {{.key = "free", .value = "new"}, {.key = "held", .value = "new"}};
  std::promise<Status> batch;
  std::promise<Status> other;
  ASSERT_OK(client->WriteAtomically(writes, [&](const Status& got) { batch.set_value(got); }));
  ASSERT_TRUE(Eventually([&] { return Stat(*reader, "recalls") > 0; }));
  ASSERT_OK(client->Set("other", "new", [&](const Status& got) { other.set_value(got); }));
  EXPECT_OK(other.get_future().get());
  EXPECT_THAT(reader->WriteAtomically(writes, {.timeout = 200ms}), Is(Code::kUnknownOutcome));
  EXPECT_EQ(ValueOf(*reader, "free"), kMiss);
  SkipServerTime(11min);
  EXPECT_OK(batch.get_future().get());
  EXPECT_EQ(ValueOf(*reader, "free") + ValueOf(*reader, "held"), "newnew");
}

TEST_P(Race, NoReaderSeesAPartOfAnAtomicBatch) {
  Start({.memory_bytes = 16 * kMiB,
         .engine = {.read_leases = {.max_term = 1min, .fixed_term = 1min}}});
  Generations keys("key", 8 * kKiB);
  std::shared_ptr<LocalCache> cache;
  ASSERT_OK(LocalCache::Create({.bytes = kMiB}, &cache));
  std::atomic<uint64_t> reads = 0;
  const auto read = [&](const std::stop_token& stop, const Options& options) {
    const auto client = Connect(options);
    Random random(1);
    for (uint64_t seen = 0; !stop.stop_requested(); ++reads, std::this_thread::yield())
      seen = keys.ReadAfter(seen, *client, random.Below(Generations::kKeys));
  };
  const std::jthread plain(read, Options());
  const std::jthread caching(read, Options{.local_cache = cache});
  const auto writer = Connect();
  while (!HasFailure() && (keys.started < 200 || reads < 2000)) ASSERT_OK(keys.Advance(*writer));
}

}  // namespace
}  // namespace leasekv
