// Clients of a server that restarts with its records.

#include <future>
#include <thread>

#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

server::ServerOptions WithState(const TempFolder& folder) {
  return {.memory_bytes = 16 * kMiB, .state = {{folder.path(), /*max_downtime=*/10min}}};
}

// Each step checks that the last one took effect exactly once.
void CountAndCheck(Client& client, const std::string& key, std::atomic<uint64_t>& steps,
                   const std::stop_token& stop) {
  ASSERT_OK(client.Set(key, "0"));
  std::string value;
  for (uint64_t step = 1; !stop.stop_requested(); ++step, ++steps) {
    uint64_t count = 0;
    ASSERT_OK(client.Increment(key, 1, &count));
    ASSERT_OK(client.Get(key, &value));
    ASSERT_EQ(std::pair(count, value), std::pair(step, StrCat(step)));
  }
}

TEST_P(Faults, NoCallFailsOrCountsTwiceThroughRestarts) {
  const TempFolder state;
  server::ServerOptions options = WithState(state);
  options.tokens.admins = {"sesame"};
  Start(options);
  const auto plain = Connect();
  const auto encrypted = Connect({.auth_token = "sesame"});
  const auto idle = Connect();
  const auto async = ConnectAsync();
  std::array<std::atomic<uint64_t>, 4> steps{};
  std::vector<std::jthread> threads;
  threads.emplace_back(
      [&](const std::stop_token& stop) { CountAndCheck(*plain, "a", steps[0], stop); });
  threads.emplace_back(
      [&](const std::stop_token& stop) { CountAndCheck(*encrypted, "b", steps[1], stop); });
  threads.emplace_back([&](const std::stop_token& stop) {
    for (std::string got; !stop.stop_requested(); ++steps[2]) {
      const std::string value(200'000, static_cast<char>('a' + steps[2] % 26));
      ASSERT_OK(plain->Set("large", value));
      ASSERT_OK(plain->Get("large", &got));
      ASSERT_TRUE(got == value);
    }
  });
  threads.emplace_back([&](const std::stop_token& stop) {
    for (std::string got; !stop.stop_requested(); ++steps[3]) {
      std::promise<void> done;
      const auto expect_ok = [](const Status& status) { EXPECT_OK(status); };
      ASSERT_OK(async->Set("order", "", expect_ok));
      for (const char* tail : {"a", "b", "c", "d"})
        ASSERT_OK(async->Append("order", tail, expect_ok));
      ASSERT_OK(async->Exists("order", [&](const Status&) { done.set_value(); }));
      done.get_future().wait();
      ASSERT_OK(plain->Get("order", &got));
      ASSERT_EQ(got, "abcd");
    }
  });

  for (int round = 0; round < 5 && !HasFailure(); ++round) {
    if (round == 3) server_options.memory_bytes = 8 * kMiB;
    if (round > 0) RestartServer();
    EXPECT_OK(idle->Set("idle", "value"));
    for (const std::atomic<uint64_t>& count : steps) {
      const uint64_t before = count;
      EXPECT_TRUE(Eventually([&] { return count > before + 1 || HasFailure(); }));
    }
  }
  threads.clear();
  EXPECT_EQ(Stat(*idle, "warm_start"), 1);
}

TEST_P(Faults, AFlushThatWaitsForAReadLeaseIsSentAgainAndWaitsOn) {
  const TempFolder state;
  server::ServerOptions options = WithState(state);
  options.engine.read_leases = {.max_term = 1min, .fixed_term = 1min};
  Start(options);
  const auto client = Connect();
  RecordInfo info;
  std::string value;
  ASSERT_OK(client->Set("key", "value"));
  ASSERT_OK(client->Get("key", &value, &info));
  // This holder never answers a recall.
  client::CoreCounters counters;
  client::Connection holder(Must(NewDialer()->Dial(deadline)), SystemClock(), counters);
  const proto::LeaseRequest wanted{{holder.link().geometry.HashKey("key"), info.version}, 1, 1};
  client::Call lease{.command = {.op = proto::Op::kLease, .value = BytesOf(wanted)},
                     .result = &value};
  ASSERT_OK(holder.Await(lease, deadline));
  const Instant trusted_until = holder.trust().until();

  const auto watcher = Connect();
  auto flushed = std::async(std::launch::async, [&] { return client->Flush(); });
  ASSERT_TRUE(Eventually([&] { return Stat(*watcher, "recalls") == 1; }));
  RestartServer();
  EXPECT_OK(flushed.get());
  EXPECT_GE(SystemClock().Now(), trusted_until);
  EXPECT_TRUE(client->Exists("key").IsNotFound());
}

TEST_P(Faults, AStoreAnswersTheWritesThatItsDiskHasBeforeItStops) {
  const TempFolder data;
  Start({.memory_bytes = 16 * kMiB, .disk = {{.data_dir = data.path()}}});
  const auto client = Connect();
  std::atomic<uint64_t> steps = 0;
  std::jthread thread(
      [&](const std::stop_token& stop) { CountAndCheck(*client, "a", steps, stop); });
  for (int round = 0; round < 2; ++round) {
    if (round > 0) RestartServer();
    const uint64_t before = steps;
    EXPECT_TRUE(Eventually([&] { return steps > before + 20 || HasFailure(); }));
  }
  thread = {};
  StopServer();
}

}  // namespace
}  // namespace leasekv
