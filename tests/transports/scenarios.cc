// Uses that have broken other stores.

#include <future>
#include <thread>

#include "leasekv/async_client.h"
#include "leasekv/c.h"
#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

TEST_P(Conformance, BatchesThatAreWrittenBeforeTheyAreReadSurviveInAFullCache) {
  Start({.memory_bytes = kMiB});
  const auto client = Connect();
  const std::string value(4000, 'v');
  const auto count = static_cast<int>(0.8 * Stat(*client, "capacity_bytes") / 4064);
  for (int batch = 0; batch < 4; ++batch) {
    for (int i = 0; i < count; ++i) ASSERT_OK(client->Set(StrCat(batch, "/", i), value));
    for (int i = 0; i < count; ++i) ASSERT_EQ(ValueOf(*client, StrCat(batch, "/", i)), value);
  }
  EXPECT_GT(Stat(*client, "evictions"), 2 * count);
  EXPECT_EQ(Stat(*client, "evictions_unread"), 0);
}

TEST_P(Race, EveryWayToReadChecksWhatItRead) {
  Start({.memory_bytes = kMiB});
  const std::string address = endpoint().ToString();
  const auto client = Connect();
  std::vector<char> buffer(64 * kKiB);
  ASSERT_OK(client->RegisterBuffer(buffer));
  std::unique_ptr<AsyncClient> async;
  ASSERT_OK(AsyncClient::Open({.transport = GetParam(), .timeout = kTimeout}, address, &async));
  const std::unique_ptr<leasekv_options, void (*)(leasekv_options*)> options(leasekv_options_new(),
                                                                             leasekv_options_free);
  ASSERT_EQ(leasekv_options_set(options.get(), "transport",
                                std::string(TransportName(GetParam())).c_str()),
            LEASEKV_OK);
  ASSERT_EQ(leasekv_options_set(options.get(), "timeout", "60s"), LEASEKV_OK);
  leasekv_client* opened = nullptr;
  ASSERT_EQ(leasekv_open(options.get(), address.c_str(), &opened), LEASEKV_OK);
  const std::unique_ptr<leasekv_client, void (*)(leasekv_client*)> from_c(opened, leasekv_close);
  ASSERT_EQ(leasekv_register_buffer(opened, buffer.data(), buffer.size()), LEASEKV_OK);
  const std::span<char> first_half = std::span(buffer).first(buffer.size() / 2);
  const std::span<char> second_half = std::span(buffer).last(buffer.size() / 2);

  // Two keys keep taking each other's memory.
  std::atomic<uint64_t> writes = 0;
  const std::jthread writer([&, own = Connect()](const std::stop_token& stop) {
    for (; !stop.stop_requested(); ++writes) {
      const std::string key = writes % 2 == 0 ? "a" : "b";
      (void)own->Delete(writes % 2 == 0 ? "b" : "a");
      EXPECT_OK(own->Set(key, Pattern(key, writes, 100 + writes % 3 * 6000)));
    }
  });

  std::array<int, 9> hits{};
  const auto check = [&](size_t way, Code code, std::string_view value) {
    hits[way] += code == Code::kOk ? 1 : 0;
    EXPECT_TRUE(code == Code::kOk ? bench::ValueIsIntact("a", value) : code == Code::kNotFound)
        << way;
  };
  while (!HasFailure() && (writes < 100 || *std::min_element(hits.begin(), hits.end()) < 20)) {
    std::vector<GetResult> got(1);
    got[0].status = client->Get("a", &got[0].value);
    check(0, got[0].status.code(), got[0].value);
    client->GetBatch(std::array<std::string_view, 2>{"a", "b"}, &got);
    check(1, got[0].status.code(), got[0].value);
    const GetIntoResult into = client->GetInto("a", buffer);
    check(2, into.status.code(), {buffer.data(), into.size});
    EXPECT_OK(async->Get(
        "a", [&](const GetResult& result) { check(3, result.status.code(), result.value); }));
    async->Drain();
    const std::array<KeyBuffer, 2> halves = {{{"b", first_half}, {"a", second_half}}};
    const GetIntoResult second = client->GetBatchInto(halves)[1];
    check(4, second.status.code(), {second_half.data(), second.size});

    const std::array<leasekv_bytes, 2> keys = {{{"b", 1}, {"a", 1}}};
    std::array<leasekv_record, 2> records{};
    leasekv_record& record = records[1];
    const auto check_c = [&](size_t way, int code) {
      EXPECT_THAT(code, testing::AnyOf(LEASEKV_OK, LEASEKV_NOT_FOUND)) << way;
      check(way, static_cast<Code>(record.code), {record.value.data, record.value.size});
    };
    const std::array<void*, 2> starts = {first_half.data(), second_half.data()};
    const std::array sizes = {first_half.size(), second_half.size()};
    check_c(5, leasekv_get(from_c.get(), keys[1], &record));
    check_c(6, leasekv_get_batch(from_c.get(), keys.data(), 2, records.data()));
    check_c(7, leasekv_get_into(from_c.get(), keys[1], starts[1], sizes[1], &record));
    check_c(8, leasekv_get_batch_into(from_c.get(), keys.data(), starts.data(), sizes.data(), 2,
                                      records.data()));
  }
  EXPECT_OK(client->UnregisterBuffer(buffer));
}

TEST_P(Conformance, WorkMayOutlastTheShortestLease) {
  Start({.memory_bytes = 96 * kMiB, .engine = {.lease = {.fixed_term = 1ms}}});
  const auto client = Connect();
  const std::string large = Pattern("large", 1, 64 * kMiB);
  ASSERT_OK(client->Set("large", large));
  std::vector<std::string> names(7000);
  std::vector<KeyValue> items(names.size());
  for (size_t i = 0; i < names.size(); ++i) {
    names[i] = StrCat(i);
    items[i] = {names[i], names[i]};
  }
  EXPECT_THAT(client->SetBatch(items), testing::Each(Is(Code::kOk)));
  std::vector<GetResult> results;
  client->GetBatch(std::vector<std::string_view>(names.begin(), names.end()), &results);
  for (size_t i = 0; i < names.size(); ++i) ASSERT_EQ(results[i].value, names[i]);
  EXPECT_TRUE(ValueOf(*client, "large") == large);
}

TEST_P(Conformance, ProbingEveryKeyKeepsNoneFromEviction) {
  Start({.memory_bytes = kMiB, .engine = {.lease = {.fixed_term = 1h}}});
  const auto client = Connect();
  const std::string value(16'000, 'v');
  std::vector<std::string> probed;
  while (Stat(*client, "evictions") == 0)
    ASSERT_OK(client->Set(probed.emplace_back(StrCat("probed", probed.size())), value));
  const std::vector<std::string_view> keys(probed.begin(), probed.end());
  const auto probe = [&] {
    SkipServerTime(30min);
    for (const std::string_view key : keys) (void)client->Exists(key);
    (void)client->ExistsBatch(keys);
    size_t present = 0;
    EXPECT_OK(client->LongestPrefix(keys, &present));
    return present;
  };
  for (int round = 0; round < 4; ++round) ASSERT_GT(probe(), 0);
  EXPECT_EQ(Stat(*client, "renewals"), 0);
  ASSERT_TRUE(Eventually([&] { return Stat(*client, "leased_bytes") == 0; }));

  EXPECT_TRUE(Eventually([&] {
    probe();
    int misses = 0;
    for (size_t i = 0; i < keys.size() * 2 / 3; ++i) {
      if (ValueOf(*client, StrCat(i)) == value) continue;
      EXPECT_OK(client->Set(StrCat(i), value));
      ++misses;
    }
    return misses == 0;
  }));
}

TEST_P(Conformance, AClientSeesItsOwnWritesAndDeletesThroughItsCache) {
  Start({.memory_bytes = kMiB, .engine = {.read_leases = {.fixed_term = 1s}}});
  Options options;
  ASSERT_OK(LocalCache::Create({.bytes = kMiB}, &options.local_cache));
  const auto client = Connect(options);
  for (const std::string value : {"first", "second"}) {
    for (int i = 0; i < 10; ++i) ASSERT_EQ(ValueOf(*client, "key"), kMiss);
    ASSERT_OK(client->Set("key", value));
    const uint64_t hits = client->counters().local_hits;
    ASSERT_TRUE(Eventually([&] {
      EXPECT_EQ(ValueOf(*client, "key"), value);
      return client->counters().local_hits > hits;
    }));
    EXPECT_OK(client->Delete("key"));
    EXPECT_THAT(client->Delete("key"), Is(Code::kNotFound));
  }
}

TEST_P(Conformance, ThreadsAtDepth32MoveSizesAroundAMessageWhole) {
  Start({.memory_bytes = 32 * kMiB});
  std::array<std::jthread, 3> threads;
  for (size_t number = 0; number < threads.size(); ++number) {
    threads[number] = std::jthread([number, client = Connect({.one_sided_gets = number != 0})] {
      std::array<std::string, 32> keys;
      std::array<std::string, keys.size()> values;
      std::array<KeyValue, keys.size()> items;
      for (size_t i = 0; i < keys.size(); ++i) {
        keys[i] = StrCat(number, 10 + i);
        values[i] = Pattern(keys[i], i, (1 + i % 2) * proto::kMaxReplyBody - 4 + i / 2);
        items[i] = {keys[i], values[i]};
      }
      EXPECT_THAT(client->SetBatch(items), testing::Each(Is(Code::kOk)));
      std::vector<GetResult> results;
      client->GetBatch(std::vector<std::string_view>(keys.begin(), keys.end()), &results);
      for (size_t i = 0; i < keys.size(); ++i)
        EXPECT_TRUE(results[i].value == values[i]) << values[i].size();
    });
  }
}

TEST_P(Faults, AnAsyncCallDoesNotWaitOutALongerOneAheadOfIt) {
  const Daemon server({"--bind=" + Host(), "--insecure", "--memory=1MiB"});
  std::promise<Status> patient;
  std::promise<Status> hurried;
  const auto into = [](std::promise<Status>& outcome) {
    return [&outcome](Status status) { outcome.set_value(std::move(status)); };
  };
  std::unique_ptr<AsyncClient> client;
  ASSERT_OK(AsyncClient::Open({.transport = GetParam(), .timeout = 1h}, server.address(), &client));
  server.Freeze();
  EXPECT_OK(client->Set("first", "v", into(patient)));
  EXPECT_OK(client->Set("first", std::string(20'000, 'v'), into(hurried), {.timeout = 10ms}));
  std::future<Status> outcome = hurried.get_future();
  EXPECT_EQ(outcome.wait_for(kTimeout), std::future_status::ready);
  server.Thaw();
  EXPECT_THAT(outcome.get(), Is(Code::kDeadlineExceeded));  // It was not sent.
  EXPECT_OK(patient.get_future().get());
}

}  // namespace
}  // namespace leasekv
