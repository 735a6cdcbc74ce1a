// Real processes that are stopped, killed and restarted.

#include <csignal>
#include <thread>

#include "bench/record_key.h"
#include "client/client_impl.h"
#include "leasekv/async_client.h"
#include "tests/support/process.h"
#include "tests/transports/fixture.h"

namespace leasekv {
namespace {

std::vector<std::string> On(const std::string& host, const std::string& port = "0") {
  return {"--bind=" + host, "--insecure", "--port=" + port, "--memory=64MiB"};
}

TEST_P(Faults, GetsOutliveAStoppedServerByTheTrustTermAndNoMore) {
  Daemon server(On(Host()));
  const auto client = ConnectTo(server.address());
  ASSERT_OK(client->Flush());
  const Instant before_trust = SystemClock().Now();
  ASSERT_OK(client->Set("key", "v"));
  server.Freeze();
  const Instant frozen = SystemClock().Now();

  std::string value;
  Status status;
  Instant started;
  while (true) {
    started = SystemClock().Now();
    status = client->Get("key", &value, nullptr, {.timeout = 300ms});
    if (!status.ok()) break;
    ASSERT_EQ(value, "v");
    ASSERT_LT(started - frozen, proto::kTrustTerm);
  }
  EXPECT_THAT(status,
              Is(Code::kDeadlineExceeded, "did not answer within 300ms; it may be stopped"));
  // The call that failed spent its timeout after the trust had ended.
  if (one_sided())
    EXPECT_GE(SystemClock().Now() - before_trust, proto::SafePartOf(proto::kTrustTerm) + 300ms);

  server.Thaw();
  EXPECT_EQ(ValueOf(*client, "key"), "v");
}

TEST_P(Faults, NoOldValueIsReadOnceANewServerHasAnswered) {
  std::optional<Daemon> server(On(Host()));
  const std::string address = server->address();
  const auto idle = ConnectTo(address);
  ASSERT_OK(idle->Set("key", "old"));
  ASSERT_EQ(ValueOf(*idle, "key"), "old");
  std::unique_ptr<AsyncClient> async;
  ASSERT_OK(AsyncClient::Open({.transport = GetParam(), .timeout = kTimeout}, address, &async));
  const auto async_value_of = [&](const std::string& key) {
    GetResult got;
    EXPECT_OK(async->Get(key, [&](GetResult result) { got = std::move(result); }));
    async->Drain();
    return got.status.IsNotFound() ? std::string(kMiss) : got.value;
  };
  ASSERT_EQ(async_value_of("key"), "old");

  std::atomic<bool> answered = false;
  std::atomic<int> reads_after = 0;
  std::jthread busy([&, client = ConnectTo(address)](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const bool after = answered;
      ASSERT_THAT(ValueOf(*client, "key"), testing::AnyOf(kMiss, after ? kMiss : "old"));
      reads_after += after ? 1 : 0;
    }
  });
  const std::string port = server->port();
  server->Stop(SIGKILL);
  server.emplace(On(Host(), port));
  const auto fresh = ConnectTo(address);
  EXPECT_EQ(ValueOf(*fresh, "key"), kMiss);
  answered = true;

  // This lands where the old record was.
  ASSERT_OK(fresh->Set("kez", "new"));
  EXPECT_EQ(ValueOf(*idle, "key"), kMiss);
  EXPECT_EQ(ValueOf(*idle, "kez"), "new");
  EXPECT_EQ(idle->counters().reconnects, 1);
  EXPECT_EQ(async_value_of("key"), kMiss);
  EXPECT_EQ(async_value_of("kez"), "new");
  EXPECT_TRUE(Eventually([&] { return reads_after > 100 || HasFailure(); }));
}

TEST_P(Faults, AnUnansweredWriteIsUnknownAndIsNotSentAgain) {
  Daemon server(On(Host()));
  const auto client = ConnectTo(server.address());
  ASSERT_OK(client->Set("key", "1"));
  server.Freeze();
  EXPECT_THAT(client->Set("key", "2", {.timeout = 200ms}),
              Is(Code::kUnknownOutcome, "may yet take effect"));
  // This one cannot even connect, so its outcome is known.
  EXPECT_THAT(client->Set("key", "3", {.timeout = 200ms}), Is(Code::kDeadlineExceeded));
  server.Thaw();
  ASSERT_TRUE(Eventually([&] { return Stat(*client, "connections") == 1; }));
  const std::string value = ValueOf(*client, "key");
  EXPECT_THAT(value, testing::AnyOf("1", "2"));
  EXPECT_EQ(StrCat(static_cast<int>(Stat(*client, "writes"))), value);
}

TEST_P(Faults, ACallWaitsOutARestartAndFailsClearlyWithoutOne) {
  std::optional<Daemon> server(On(Host()));
  const auto client = ConnectTo(server->address());
  const std::string port = server->port();
  EXPECT_EQ(server->Stop(SIGTERM), 0);
  std::string value;
  EXPECT_THAT(client->Get("key", &value, nullptr, {.timeout = 2s}),
              Is(Code::kUnavailable, "check that the server is running"));
  std::jthread writer([&] { EXPECT_OK(client->Set("key", "v")); });
  server.emplace(On(Host(), port));
  writer.join();
  EXPECT_EQ(Stat(*client, "writes"), 1);
}

TEST_P(Faults, ALatePingReplyExtendsNoTrust) {
  Daemon server(On(Host()));
  const auto client = ConnectTo(server.address());
  ASSERT_OK(client->Flush());
  ASSERT_OK(client->Set("key", "v"));
  // One ping goes unanswered while the trust runs out, and a second is given up on.
  server.Freeze();
  std::string value;
  while (client->Get("key", &value, nullptr, {.timeout = 20ms}).ok()) continue;
  server.Thaw();
  for (Deadline busy(SystemClock(), proto::kTrustTerm); !busy.Passed();)
    ASSERT_EQ(ValueOf(*client, "key"), "v");
  server.Freeze();
  SystemClock().SleepFor(proto::SafePartOf(proto::kTrustTerm));
  EXPECT_THAT(client->Get("key", &value, nullptr, {.timeout = 20ms}), Is(Code::kDeadlineExceeded));
}

TEST_P(Faults, AForkedChildWorksAndLeavesItsParentUnharmed) {
  Daemon server(On(Host()));
  auto client = ConnectTo(server.address());
  ASSERT_OK(client->Set("key", "parent"));
  for (const bool uses_it : {false, true}) {
    Process child({"true"}, {.before_exec = [&] {
                    const Status set = uses_it ? client->Set("key", "child") : Status();
                    fputs(set.ToString().c_str(), stderr);
                    const bool works = set.ok() && (!uses_it || ValueOf(*client, "key") == "child");
                    client.reset();
                    _exit(works ? 0 : 1);
                  }});
    EXPECT_EQ(child.Wait(), 0) << child.errors();
    EXPECT_EQ(ValueOf(*client, "key"), uses_it ? "child" : "parent");
    EXPECT_OK(client->Set("other", StrCat(uses_it)));
    EXPECT_EQ(ValueOf(*client, "other"), StrCat(uses_it));
  }
  EXPECT_EQ(client->counters().reconnects, 0);

  std::unique_ptr<AsyncClient> async;
  ASSERT_OK(
      AsyncClient::Open({.transport = GetParam(), .timeout = kTimeout}, server.address(), &async));
  Process child({"true"}, {.before_exec = [&] {
                  fputs(async->Delete("key", nullptr).ToString().c_str(), stderr);
                  async->Drain();
                  async.reset();
                  _exit(0);
                }});
  EXPECT_EQ(child.Wait(), 0);
  EXPECT_THAT(child.errors(), testing::HasSubstr("open one in the child"));
  // A write is never sent again, so this fails if the child ended the connection.
  ASSERT_OK(async->Delete("key", [](const Status& status) { EXPECT_OK(status); }));
  async->Drain();
  EXPECT_EQ(ValueOf(*client, "key"), kMiss);
}

TEST_P(Faults, AForkedChildWithNoTimeToReconnectGetsAnError) {
  // Each reading is later, so the timeouts below end at each step of a call in turn.
  struct TickingClock final : Clock {
    Instant Now() override { return now += 1us; }
    void SleepFor(Duration duration) override { now += duration; }
    Instant now{1h};
  } clock;
  Daemon server(On(Host()));
  const auto dialer = [&] {
    return client::NewNetworkDialer(Must(ParseHostPort(server.address(), 0)),
                                    {.transport = GetParam()});
  };
  Client client(NewImpl({.timeout = kTimeout}, dialer(), clock));
  ASSERT_OK(client.Set("key", "v"));
  for (Duration timeout = 1us; timeout <= 8us; timeout += 1us) {
    Process child({"true"}, {.before_exec = [&] {
                    const Status status = client.Exists("absent", {.timeout = timeout});
                    _exit(static_cast<int>(status.code()));
                  }});
    // A real server can answer between two readings of this clock.
    EXPECT_THAT(static_cast<Code>(child.Wait()),
                testing::AnyOf(Code::kDeadlineExceeded, Code::kNotFound))
        << FormatDuration(timeout);
  }
}

TEST_P(Faults, ABatchSendsNoWriteAfterAnUnknownOne) {
  std::optional<Daemon> server(On(Host()));
  const auto client = ConnectTo(server->address());
  ASSERT_OK(client->Flush());
  server->Freeze();
  std::jthread killer([&] {
    SystemClock().SleepFor(500ms);
    server->Stop(SIGKILL);
  });
  const std::vector<Status> statuses = client->SetBatch(std::vector<KeyValue>(3000, {"key", "v"}));
  EXPECT_THAT(statuses.front(), Is(Code::kUnknownOutcome));
  EXPECT_THAT(statuses.back(), Is(Code::kUnavailable, "an earlier write of the batch"));
}

int QueuePairs() {
  Process listing({"rdma", "resource", "show", "qp"});
  listing.Wait();
  const std::string lines = listing.output();
  return static_cast<int>(std::count(lines.begin(), lines.end(), '\n'));
}

TEST_P(Faults, KilledClientsLeaveNothingBehind) {
  Daemon server(On(Host()));
  const auto observer = ConnectTo(server.address());
  ASSERT_OK(observer->Flush());
  ASSERT_TRUE(Eventually([&] { return Stat(*observer, "connections") == 1; }));
  const auto footprint = [&] {
    return std::tuple(Stat(*observer, "connections"), Stat(*observer, "transfer_bytes"),
                      server.CountOpenFiles(), server.CountMappings("leasekv-rings"),
                      server.CountMappings("uverbs"),
                      GetParam() == Transport::kRdma ? QueuePairs() : 0);
  };
  const auto baseline = footprint();

  for (int round = 0; round < KillRounds(5); ++round) {
    Process writer({"leasekv-bench", "--server=" + server.address(), "--workload=a", "--records=2",
                    StrCat("--transport=", TransportName(GetParam())), "--value_size=4MiB",
                    "--duration=60s", "--timeout=60s"});
    ASSERT_TRUE(Eventually([&] { return Stat(*observer, "transfer_bytes") > 0; }))
        << writer.errors();
    EXPECT_NE(footprint(), baseline);
    writer.Stop(SIGKILL);
    EXPECT_TRUE(Eventually([&] { return footprint() == baseline; }));
  }
  for (const uint64_t record : {0, 1}) {
    bench::RecordKey key;
    key.Assign(bench::KeyFormat().NumberOf(record), 1);
    ASSERT_OK(observer->Set(key.view(), "still writable"));
    EXPECT_EQ(ValueOf(*observer, key.view()), "still writable");
  }
  EXPECT_EQ(Stat(*observer, "records"), 2);
  ASSERT_OK(observer->Flush());
  EXPECT_EQ(Stat(*observer, "used_bytes"), 0);
}

}  // namespace
}  // namespace leasekv
