// Devices, limits and servers that let an RDMA client down. To `auto`, this host poses as another.

#include <linux/capability.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <filesystem>
#include <thread>

#include "client/core/back_off.h"
#include "common/transport/rdma_connect.h"
#include "tests/support/process.h"
#include "tests/transports/hooks.h"

namespace leasekv {
namespace {

class VerbsFaults : public HookedTest {
 protected:
  VerbsFaults() { hooks.local_connect_error = ECONNREFUSED; }

  client::Link DialAuto(const std::string& address) {
    return Must(client::NewNetworkDialer(Must(ParseHostPort(address, 0)), {})->Dial(deadline));
  }
  static Result<std::unique_ptr<server::Server>> StartOn(const std::string& host,
                                                         server::RdmaMode rdma) {
    server::ServerOptions options{.memory_bytes = kMiB};
    options.listen = {host, 0};
    options.insecure = true;
    options.rdma = rdma;
    return server::Server::Start(options, SystemClock());
  }
};
INSTANTIATE_TEST_SUITE_P(On, VerbsFaults, testing::Values(Transport::kRdma),
                         testing::PrintToStringParamName());

// While it lasts, this process takes every device for one of another kind.
class OtherKind {
 public:
  explicit OtherKind(ibv_transport_type kind) { Set(kind); }
  ~OtherKind() { Set(IBV_TRANSPORT_IB); }

 private:
  static void Set(ibv_transport_type kind) {
    for (ibv_context* device : Must(verbs::Devices())) device->device->transport_type = kind;
  }
};

// Runs `test` like root in a container: with a locked-memory limit, and no CAP_IPC_LOCK. That takes
// a child, since a process whose credentials change can no longer post to the devices it has open.
void UnderLimit(rlim_t bytes, const std::function<void()>& test) {
  fflush(stdout);
  Process child({"true"}, {.before_exec = [&] {
                  const rlimit low{bytes, bytes};
                  EXPECT_EQ(setrlimit(RLIMIT_MEMLOCK, &low), 0);
                  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
                  std::array<__user_cap_data_struct, 2> capabilities{};
                  EXPECT_EQ(syscall(SYS_capget, &header, capabilities.data()), 0);
                  capabilities[0].effective &= ~CAP_TO_MASK(CAP_IPC_LOCK);
                  EXPECT_EQ(syscall(SYS_capset, &header, capabilities.data()), 0);
                  test();
                  fflush(stdout);
                  _exit(testing::Test::HasFailure() ? 1 : 0);
                }});
  EXPECT_EQ(child.Wait(), 0) << child.output() << child.errors();
}

TEST_P(VerbsFaults, BothEndsPassOverIwarpAndEfa) {
  Daemon healthy({"--bind=" + Host(), "--insecure", "--rdma=on"});
  ASSERT_EQ(DialAuto(healthy.address()).transport, Transport::kRdma);
  for (const auto& [kind, why] :
       {std::pair(IBV_TRANSPORT_IWARP, "is an iWARP device"),
        std::pair(IBV_TRANSPORT_UNSPECIFIED, "no reliable connections")}) {
    const OtherKind other(kind);
    const client::Link link = DialAuto(healthy.address());
    EXPECT_EQ(link.transport, Transport::kTcp);
    EXPECT_THAT(link.reason, testing::HasSubstr(why));
    EXPECT_FALSE(link.may_improve);
    std::unique_ptr<Client> client;
    EXPECT_THAT(Client::Open({.transport = Transport::kRdma}, healthy.address(), &client),
                Is(Code::kUnavailable, why));

    EXPECT_THAT(StartOn(Host(), server::RdmaMode::kOn).status(), Is(Code::kUnavailable, why));
    const auto server = Must(StartOn("0.0.0.0", server::RdmaMode::kAuto));
    EXPECT_THAT(DialAuto(StrCat(Host(), ":", server->endpoint().port())).why_no_rdma,
                testing::HasSubstr(why));
  }
}

TEST_P(VerbsFaults, NoMoreIsSentInlineThanWasGranted) {
  hooks.grant_least_inline = true;
  Start({.memory_bytes = kMiB});
  const auto client = Connect({.one_sided_gets = false});
  for (size_t size = 0; size < 300; size += 20) {
    const std::string value(size, 'v');
    ASSERT_OK(client->Set("key", value, {.timeout = 20s}));
    ASSERT_EQ(ValueOf(*client, "key"), value);
  }
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(VerbsFaults, AWildcardThatOneDeviceRefusesIsServedOnTheOthers) {
  hooks.wildcard_listen_error = EADDRINUSE;
  const auto server = Must(StartOn("0.0.0.0", server::RdmaMode::kOn));
  EXPECT_EQ(DialAuto(StrCat(Host(), ":", server->endpoint().port())).transport, Transport::kRdma);
}

TEST_P(VerbsFaults, AutoTakesTcpUnderALowLockedMemoryLimit) {
  Daemon healthy({"--bind=" + Host(), "--insecure", "--rdma=on"});
  UnderLimit(64 * kKiB, [&] {
    EXPECT_EQ(verbs::LockedMemoryLimit(), 64 * kKiB);
    const auto cure = testing::HasSubstr("the locked-memory limit is 64KiB; raise it");
    const auto client = OpenAuto(healthy.address());
    EXPECT_EQ(client->transport(), Transport::kTcp);
    EXPECT_THAT(client->transport_reason(), cure);
    EXPECT_OK(client->Set("key", "v"));
    EXPECT_FALSE(DialAuto(healthy.address()).may_improve);

    const auto server = Must(StartOn(Host(), server::RdmaMode::kAuto));
    EXPECT_THAT(DialAuto(server->endpoint().ToString()).why_no_rdma, cure);
  });
}

TEST_P(VerbsFaults, AutoMovesUpOnceTheLockedMemoryLimitHasRoom) {
  Daemon server({"--bind=" + Host(), "--insecure", "--rdma=on"});
  UnderLimit(RdmaChannel::kClientPinnedBytes, [&] {
    auto first = OpenAuto(server.address());
    const auto second = OpenAuto(server.address());
    ASSERT_EQ(first->transport(), Transport::kRdma);
    ASSERT_EQ(second->transport(), Transport::kTcp);
    first.reset();
    EXPECT_TRUE(Eventually([&] {
      EXPECT_OK(second->Set("key", "v"));
      return second->transport() == Transport::kRdma;
    }));
  });
}

// Both ends are in this process, so these count the server's too.
auto Footprint() {
  Process listing({"rdma", "resource", "show"});
  EXPECT_EQ(listing.Wait(), 0);
  const std::filesystem::directory_iterator files("/proc/self/fd");
  return std::pair(listing.output(), std::distance(begin(files), end(files)));
}

TEST_P(VerbsFaults, ClientsThatAreTurnedAwayBackOffSayWhyAndLeakNothing) {
  Start({.memory_bytes = kMiB});
  std::array<std::unique_ptr<Client>, 4> clients;
  std::vector<rdma_cm_id*> connections;
  for (auto& client : clients) {
    client = Connect();
    ASSERT_OK(client->Set("key", "v"));
    connections.push_back(hooks.last_connected);
  }
  const auto settled = [&] { return Stat(*clients[0], "connections") == clients.size(); };
  ASSERT_TRUE(Eventually(settled));
  const auto baseline = Footprint();

  hooks.rdma_accept_error = ENOMEM;
  for (rdma_cm_id* connection : connections) ASSERT_EQ(rdma_disconnect(connection), 0);
  hooks.rdma_connects = 0;
  const Instant start = SystemClock().Now();
  {
    std::vector<std::jthread> callers;
    callers.reserve(clients.size());
    for (auto& client : clients) {
      callers.emplace_back([&client] {
        for (Deadline storm(SystemClock(), 5s); !storm.Passed();) {
          ASSERT_THAT(client->Exists("key", {.timeout = 200ms}),
                      testing::AnyOf(Is(Code::kUnavailable), Is(Code::kDeadlineExceeded)));
        }
        EXPECT_TRUE(Eventually([&] {
          return testing::Value(client->Exists("key", {.timeout = 2s}),
                                Is(Code::kUnavailable, "refused the RDMA connection"));
        }));
      });
    }
  }
  // Ten pauses reach the longest, of which jitter may take half.
  const size_t most = 10 + (SystemClock().Now() - start) / (client::BackOff::kLongestPause / 2);
  EXPECT_LE(hooks.rdma_connects, clients.size() * most);

  hooks.rdma_accept_error = 0;
  for (auto& client : clients) EXPECT_EQ(ValueOf(*client, "key"), "v");
  EXPECT_TRUE(Eventually([&] { return Footprint() == baseline; }))
      << testing::PrintToString(Footprint()) << " was " << testing::PrintToString(baseline);
}

}  // namespace
}  // namespace leasekv
