// How `auto` moves from tcp to a faster transport that did not work at first.

#include <sys/syscall.h>

#include <thread>

#include "client/core/connector.h"
#include "tests/support/process.h"
#include "tests/transports/hooks.h"

namespace leasekv {
namespace {

void BreakForNow(Transport transport) {
  hooks.local_connect_error = transport == Transport::kShm ? EAGAIN : ECONNREFUSED;
  hooks.rdma_connect_error = ENOMEM;
}

void Mend(Transport transport) {
  (transport == Transport::kShm ? hooks.local_connect_error : hooks.rdma_connect_error) = 0;
}

std::string ConnectionsOn(Transport transport) {
  return StrCat("connections_", TransportName(transport));
}

TEST_P(Upgrades, AClientMovesUpAndNoCallFailsOrIsRepeated) {
  Start();
  BreakForNow(GetParam());
  const auto client = OpenAuto(endpoint().ToString());
  ASSERT_EQ(client->transport(), Transport::kTcp);
  std::string buffer = Pattern("block", 1, 64 * kKiB);
  ASSERT_OK(client->RegisterBuffer(buffer));
  ASSERT_OK(client->SetFrom("block", buffer));
  ASSERT_OK(client->Set("count", "0"));
  uint64_t calls = 0;
  const auto count = [&] {
    EXPECT_OK(client->Increment("count", 1));
    ++calls;
  };

  ASSERT_TRUE(Eventually([&] { return count(), hooks.local_connects >= 3; }));
  EXPECT_EQ(client->transport(), Transport::kTcp);
  Mend(GetParam());
  ASSERT_TRUE(Eventually([&] { return count(), client->transport() == GetParam(); }));
  EXPECT_EQ(ValueOf(*client, "count"), StrCat(calls));
  std::fill(buffer.begin(), buffer.end(), 0);
  EXPECT_OK(client->GetInto("block", buffer).status);
  EXPECT_TRUE(buffer == Pattern("block", 1, 64 * kKiB));
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
  EXPECT_TRUE(Eventually([&] { return Stat(*client, "connections") == 1; }));
}

TEST_P(Upgrades, AClientOfSeveralServersMovesUpOnEach) {
  Daemon first({"--bind=" + Host(), "--insecure"});
  Daemon second({"--bind=" + Host(), "--insecure"});
  BreakForNow(GetParam());
  const auto client = OpenAuto(StrCat(first.address(), ",", second.address()));
  const auto write_to_both = [&] {
    for (int key = 0; key < 32; ++key) EXPECT_OK(client->Set(StrCat(key), "v"));
  };
  write_to_both();
  ASSERT_EQ(Stat(*client, ConnectionsOn(GetParam())), 0);
  Mend(GetParam());
  EXPECT_TRUE(Eventually([&] {
    write_to_both();
    return Stat(*client, ConnectionsOn(GetParam())) == 2 && Stat(*client, "connections") == 2;
  }));
}

TEST_P(Upgrades, ALocalCacheMovesUpAndGivesItsOldLeasesBack) {
  // A write that had to wait out a lease would fail by its timeout.
  Start({.memory_bytes = kMiB, .engine = {.read_leases = {.max_term = 1min, .fixed_term = 1min}}});
  const auto writer = Connect();
  BreakForNow(GetParam());
  Options options;
  ASSERT_OK(LocalCache::Create({.bytes = kMiB}, &options.local_cache));
  const auto reader = OpenAuto(endpoint().ToString(), options);
  const auto write_and_cache = [&](std::string_view value) {
    ASSERT_OK(writer->Set("key", value, {.timeout = 30s}));
    const uint64_t hits = reader->counters().local_hits;
    ASSERT_TRUE(Eventually([&] {
      EXPECT_EQ(ValueOf(*reader, "key"), value);
      return reader->counters().local_hits > hits;
    }));
  };
  write_and_cache("on tcp");
  ASSERT_EQ(Stat(*writer, ConnectionsOn(GetParam())), 1);
  Mend(GetParam());
  ASSERT_TRUE(Eventually([&] {
    EXPECT_OK(reader->Exists("key"));
    return Stat(*writer, ConnectionsOn(GetParam())) == 3 && Stat(*writer, "connections") == 3;
  }));
  write_and_cache("moved");
  write_and_cache("recalled");
}

TEST_P(Upgrades, AnAttemptHoldsUpNoCallAndIsOverBeforeAFork) {
  Daemon server({"--bind=" + Host(), "--insecure"});
  BreakForNow(GetParam());
  const auto client = OpenAuto(server.address());
  hooks.hold_local_connects = true;
  EXPECT_TRUE(Eventually([&] { return client->Set("key", "v").ok() && hooks.held == 1; }));
  for (int call = 0; call < 20; ++call) EXPECT_EQ(ValueOf(*client, "key"), "v");

  const std::jthread releaser([] {
    SystemClock().SleepFor(100ms);
    hooks.hold_local_connects = false;
  });
  // In _exit, TSan would take the parent's threads, which only the parent can join, for leaks.
  Process child({"true"}, {.before_exec = [&] {
                  const bool served = hooks.held == 0 && client->Set("key", "child").ok();
                  syscall(SYS_exit_group, served ? 0 : 1);
                }});
  EXPECT_EQ(child.Wait(), 0);
  Mend(GetParam());
  EXPECT_TRUE(Eventually([&] {
    EXPECT_EQ(ValueOf(*client, "key"), "child");
    return client->transport() == GetParam();
  }));
}

TEST_P(Upgrades, AServerOnAnotherHostWithNoRdmaIsNotAskedAgain) {
  Daemon server({"--bind=" + Host(), "--insecure", "--rdma=off"});
  hooks.local_connect_error = ECONNREFUSED;
  const auto client = OpenAuto(server.address());
  ASSERT_OK(client->Set("key", "v"));
  for (Deadline busy(SystemClock(), 2 * client::Connector::kFirstUpgradePause); !busy.Passed();)
    ASSERT_EQ(ValueOf(*client, "key"), "v");
  EXPECT_EQ(Stat(*client, "connections_made"), 1);

  std::unique_ptr<Client> named;
  EXPECT_THAT(Client::Open({.transport = Transport::kShm}, server.address(), &named),
              Is(Code::kUnavailable, "on another host"));
}

}  // namespace
}  // namespace leasekv
