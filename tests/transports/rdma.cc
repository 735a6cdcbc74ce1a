// The suites on real verbs, and what is particular to them. Nothing here is ever skipped: it needs
// a device, whose address is in LEASEKV_RDMA_ADDRESS.

#include <sys/resource.h>

#include <csignal>

#include "common/transport/rdma_connect.h"
#include "tests/support/process.h"
#include "tests/transports/hooks.h"

namespace leasekv {

LEASEKV_INSTANTIATE_SUITES(Transport::kRdma);
INSTANTIATE_TEST_SUITE_P(On, Upgrades, testing::Values(Transport::kRdma),
                         testing::PrintToStringParamName());

namespace {

using testing::HasSubstr;

class Verbs : public TransportTest {
 protected:
  Result<std::unique_ptr<RdmaChannel>> Attach(const proto::Welcome& welcome) {
    return ConnectRdma(endpoint().WithPort(welcome.rdma_port), BytesOf(welcome.ticket), deadline);
  }
};
INSTANTIATE_TEST_SUITE_P(On, Verbs, testing::Values(Transport::kRdma),
                         testing::PrintToStringParamName());

TEST_P(Verbs, ARemoteWriteWithTheServersKeyFails) {
  Start({.memory_bytes = kMiB});
  const auto client = Connect();
  ASSERT_OK(client->Set("key", "v"));
  for (const ibv_wr_opcode opcode :
       {IBV_WR_RDMA_READ, IBV_WR_RDMA_WRITE, IBV_WR_ATOMIC_FETCH_AND_ADD}) {
    const std::unique_ptr<RdmaChannel> channel = Must(Attach(Welcome()));
    const RemoteRegion& region = channel->remote();
    ibv_qp* queue_pair = channel->id()->qp;
    std::vector<char> junk(opcode == IBV_WR_ATOMIC_FETCH_AND_ADD ? 8 : 128 * kKiB, '\xff');
    const auto local = Must(verbs::Register(queue_pair->pd, junk, IBV_ACCESS_LOCAL_WRITE));
    ibv_sge entry{reinterpret_cast<uintptr_t>(junk.data()), static_cast<uint32_t>(junk.size()),
                  local->lkey};
    ibv_send_wr request{
        .sg_list = &entry, .num_sge = 1, .opcode = opcode, .send_flags = IBV_SEND_SIGNALED};
    if (opcode == IBV_WR_ATOMIC_FETCH_AND_ADD) {
      request.wr.atomic = {.remote_addr = region.address, .compare_add = 1, .rkey = region.key};
    } else {
      request.wr.rdma = {region.address, region.key};
    }
    ibv_send_wr* refused = nullptr;
    ASSERT_EQ(ibv_post_send(queue_pair, &request, &refused), 0);
    ibv_wc completion{};
    ASSERT_TRUE(Eventually([&] { return ibv_poll_cq(queue_pair->send_cq, 1, &completion) == 1; }));
    // The READ shows that the address and the key are the right ones.
    EXPECT_EQ(completion.status,
              opcode == IBV_WR_RDMA_READ ? IBV_WC_SUCCESS : IBV_WC_REM_ACCESS_ERR);
  }
  EXPECT_EQ(ValueOf(*client, "key"), "v");
  EXPECT_EQ(Stat(*client, "served_gets"), 0);
}

TEST_P(Verbs, NoQueuePairIsGivenWithoutTheTicket) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = kMiB});
  proto::Welcome welcome = Welcome("sesame");
  EXPECT_OK(Attach(welcome).status());
  welcome.ticket.back() ^= 1;
  EXPECT_THAT(Attach(welcome).status(), Is(Code::kUnavailable, "refused the RDMA connection"));
}

TEST_P(Verbs, TheDeviceAndTheTrafficClassCanBeChosen) {
  const std::string device = ibv_get_device_name(Must(verbs::Devices())[0]->device);
  Start({.memory_bytes = kMiB, .rdma_device = device, .rdma_traffic_class = 104});
  const auto class_of = [&](Options options) {
    options.transport = Transport::kRdma;
    const client::Link link =
        Must(client::NewNetworkDialer({Host(), endpoint().port()}, options)->Dial(deadline));
    ibv_qp_attr attributes{};
    ibv_qp_init_attr unused{};
    ibv_query_qp(static_cast<RdmaChannel&>(*link.channel).id()->qp, &attributes, IBV_QP_AV,
                 &unused);
    return attributes.ah_attr.grh.traffic_class;
  };
  EXPECT_EQ(class_of({.rdma_device = device, .numa_node = 0}), 104);
  EXPECT_EQ(class_of({.rdma_traffic_class = 32}), 32);

  std::unique_ptr<Client> client;
  EXPECT_THAT(Client::Open({.transport = Transport::kRdma, .rdma_device = "nosuch"},
                           endpoint().ToString(), &client),
              Is(Code::kInvalidArgument, "this host has " + device));
  Process server(
      {"leasekv-server", "--port=0", "--bind=" + Host(), "--insecure", "--rdma_device=nosuch"});
  EXPECT_EQ(server.Wait(), 2);
  EXPECT_THAT(server.errors(), HasSubstr("no RDMA device 'nosuch'"));
}

TEST_P(Verbs, AFewSharedBuffersServeManyClientsAndOutliveThem) {
  Start({.memory_bytes = 16 * kMiB, .rdma_receive_buffers = 2});
  const auto client = Connect();
  // Each is killed with messages on their way, and would take its buffers with it.
  for (int round = 0; round < 6; ++round) {
    const double writes = Stat(*client, "writes");
    Process doomed({"leasekv-bench", "--server=" + endpoint().ToString(), "--transport=rdma",
                    "--records=1000000", "--value_size=40KiB", "--threads=3", "--timeout=60s"});
    ASSERT_TRUE(Eventually([&] { return Stat(*client, "writes") > writes + 10; }))
        << doomed.errors();
    doomed.Stop(SIGKILL);
  }
  const std::string value = Pattern("key", 1, 200'000);
  ASSERT_OK(client->Set("key", value));
  EXPECT_TRUE(ValueOf(*client, "key") == value);
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(Verbs, ConnectionsWorkWithoutSharedBuffers) {
  Start({.memory_bytes = 16 * kMiB, .rdma_receive_buffers = 0});
  const auto client = Connect({.one_sided_gets = false});
  const std::string value = Pattern("key", 1, 500'000);
  ASSERT_OK(client->Set("key", value));
  EXPECT_TRUE(ValueOf(*client, "key") == value);
  EXPECT_EQ(client->counters().reconnects, 0);
}

// Or the tests of registered buffers would pass by copying.
TEST_P(Verbs, TheKernelAllowsDirectTransfers) {
  EXPECT_EQ(ibv_is_fork_initialized(), IBV_FORK_UNNEEDED);
}

TEST_P(Verbs, ProbesDoNotDisturbALiveClient) {
  Start({.memory_bytes = kMiB});
  const auto client = Connect();
  for (int round = 0; round < 3; ++round) {
    SkipServerTime(1min);
    ASSERT_OK(client->Set("key", "v"));
    ASSERT_EQ(ValueOf(*client, "key"), "v");
  }
  EXPECT_EQ(client->counters().reconnects, 0);
}

TEST_P(Verbs, AWildcardBindOffersRdmaAndLoopbackDoesNot) {
  Daemon everywhere({"--bind=0.0.0.0", "--insecure", "--rdma=on"});
  EXPECT_OK(ConnectTo(StrCat(Host(), ":", everywhere.port()))->Set("key", "v"));

  Process loopback({"leasekv-server", "--port=0", "--rdma=on"});
  EXPECT_EQ(loopback.Wait(), 2);
  EXPECT_THAT(loopback.errors(), HasSubstr("--bind the address of an RDMA interface"));
}

TEST_P(Verbs, ALowLockedMemoryLimitGetsTheNeedTheLimitAndTheCure) {
  const Process::Options unprivileged{.before_exec = [] {
    const rlimit limit{64 * kKiB, 64 * kKiB};
    constexpr uid_t kNobody = 65534;  // Root usually has CAP_IPC_LOCK.
    if (setrlimit(RLIMIT_MEMLOCK, &limit) != 0 || (getuid() == 0 && setuid(kNobody) != 0))
      _exit(126);
  }};
  const auto cure =
      HasSubstr("the locked-memory limit is 64KiB; raise it with 'ulimit -l unlimited'");
  Process server({"leasekv-server", "--port=0", "--bind=" + Host(), "--insecure", "--rdma=on",
                  "--memory=32MiB"},
                 unprivileged);
  EXPECT_EQ(server.Wait(), 2);
  EXPECT_THAT(server.errors(), testing::AllOf(HasSubstr("cannot register 32MiB"), cure));

  Start({.memory_bytes = kMiB});
  Process client({"leasekv-cli", "--transport=rdma", "--server=" + endpoint().ToString(), "stats"},
                 unprivileged);
  EXPECT_EQ(client.Wait(), 2);
  EXPECT_THAT(client.errors(), cure);
}

}  // namespace
}  // namespace leasekv
