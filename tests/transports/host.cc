// The suites on shm and tcp, and what is particular to those two.

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <filesystem>

#include "client/core/connector.h"
#include "common/random.h"
#include "common/transport/shm_channel.h"
#include "tests/support/process.h"
#include "tests/support/rig.h"
#include "tests/transports/hooks.h"

namespace leasekv {

LEASEKV_INSTANTIATE_SUITES(Transport::kShm, Transport::kTcp);
INSTANTIATE_TEST_SUITE_P(On, Upgrades, testing::Values(Transport::kShm),
                         testing::PrintToStringParamName());

namespace {

class Shm : public TransportTest {
 protected:
  // What a client is given: the socket, then the region and the rings.
  std::vector<Fd> Attach() {
    const proto::Welcome welcome = Welcome();
    Fd socket = Must(ConnectLocal(proto::ShmSocketName(welcome.shm_id)));
    EXPECT_EQ(write(socket.get(), welcome.ticket.data(), sizeof(proto::Ticket)),
              sizeof(proto::Ticket));
    std::vector<Fd> files = Must(ReceiveFiles(socket, 2, deadline));
    files.insert(files.begin(), std::move(socket));
    return files;
  }
};
INSTANTIATE_TEST_SUITE_P(On, Shm, testing::Values(Transport::kShm),
                         testing::PrintToStringParamName());

TEST_P(Shm, AClientCannotWriteTheRegion) {
  Start();
  const std::vector<Fd> files = Attach();
  const Fd reopened(open(StrCat("/proc/self/fd/", files[1].get()).c_str(), O_RDWR));
  for (const int region : {files[1].get(), reopened.get()}) {
    EXPECT_EQ(mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, region, 0), MAP_FAILED);
    EXPECT_EQ(pwrite(region, "x", 1, 0), -1);
    EXPECT_EQ(ftruncate(region, 0), -1);
    EXPECT_EQ(fallocate(region, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 4096), -1);
  }
  const Mapping mapping = Must(Mapping::OfSealedFile(files[1], Mapping::Access::kRead));
  EXPECT_EQ(mprotect(mapping.data(), mapping.size(), PROT_READ | PROT_WRITE), -1);
  EXPECT_EQ(madvise(mapping.data(), 4096, MADV_REMOVE), -1);
  EXPECT_EQ(ftruncate(files[2].get(), 0), -1);
}

bool CanChange(int file) {
  void* const readable = mmap(nullptr, 4096, PROT_READ, MAP_SHARED, file, 0);
  const Fd own_memory(open("/proc/self/mem", O_RDWR));
  return mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0) != MAP_FAILED ||
         pwrite(file, "x", 1, 0) != -1 || ftruncate(file, 0) != -1 ||
         fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 4096) != -1 ||
         mprotect(readable, 4096, PROT_READ | PROT_WRITE) != -1 ||
         madvise(readable, 4096, MADV_REMOVE) != -1 ||
         pwrite(own_memory.get(), "x", 1, reinterpret_cast<off_t>(readable)) != -1;
}

TEST_P(Shm, AClientCannotWriteTheFileInAStateDirectory) {
  const TempFolder state;
  ASSERT_EQ(chmod(state.path().c_str(), 0777), 0);
  Start({.memory_bytes = kMiB, .state = {{state.path()}}});
  const std::vector<Fd> files = Attach();
  const int region = files[1].get();
  const std::string name = state.path() + "/leasekv.memory";
  EXPECT_FALSE(CanChange(region));
  EXPECT_EQ(std::filesystem::status(name).permissions(), std::filesystem::perms(0600));
  if (geteuid() != 0) return;  // Only root can become another user.

  const std::string by_descriptor = StrCat("/proc/self/fd/", region);
  const std::string link = state.path() + "/link";
  const pid_t child = fork();
  if (child == 0) {
    constexpr uid_t kNobody = 65534;
    if (syscall(SYS_setgid, kNobody) != 0 || syscall(SYS_setuid, kNobody) != 0) _exit(2);
    prctl(PR_SET_DUMPABLE, 1);  // Or its own /proc files would be root's.
    linkat(AT_FDCWD, by_descriptor.c_str(), AT_FDCWD, link.c_str(), AT_SYMLINK_FOLLOW);
    bool can =
        CanChange(region) || fchmod(region, 0666) == 0 || fchown(region, kNobody, kNobody) == 0;
    for (const std::string* path : {&name, &by_descriptor, &link})
      can |= open(path->c_str(), O_RDWR) >= 0 || truncate(path->c_str(), 0) == 0;
    _exit(can || open(name.c_str(), O_RDONLY) >= 0 ? 1 : 0);
  }
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
}

TEST_P(Shm, NoDescriptorIsGivenWithoutTheTicket) {
  Start({.tokens = {{"sesame"}}, .memory_bytes = kMiB});
  proto::Welcome welcome = Welcome("sesame");
  const std::string name = proto::ShmSocketName(welcome.shm_id);
  EXPECT_OK(ConnectShm(name, BytesOf(welcome.ticket), deadline).status());
  welcome.ticket.back() ^= 1;
  for (const std::string_view wrong : {BytesOf(welcome.ticket), std::string_view("sesame")}) {
    EXPECT_THAT(ConnectShm(name, wrong, deadline).status(),
                Is(Code::kUnavailable, "did not share"));
  }
}

TEST_P(Shm, AClientThatScribblesOnItsRingsHarmsNoOther) {
  Start();
  const auto bystander = Connect();
  Random random(1);
  for (int round = 0; round < 50; ++round) {
    const std::vector<Fd> files = Attach();
    const Mapping rings = Must(Mapping::OfSealedFile(files[2], Mapping::Access::kReadWrite));
    // Small numbers pass for counts and lengths.
    const uint64_t range = uint64_t{1} << (1 + round);
    for (uint64_t& word : std::span(reinterpret_cast<uint64_t*>(rings.data()), rings.size() / 8)) {
      word = random.Below(range);
    }
    send(files[0].get(), "!", 1, MSG_NOSIGNAL);
    ASSERT_OK(bystander->Set("bystander", StrCat(round)));
    ASSERT_EQ(ValueOf(*bystander, "bystander"), StrCat(round));
  }
  EXPECT_TRUE(Eventually([&] { return Stat(*bystander, "connections") == 1; }));
}

TEST_P(Shm, AutoTakesItAndANamedTransportNeverFallsBack) {
  Start();
  std::unique_ptr<Client> client;
  ASSERT_OK(Client::Open({}, StrCat("localhost:", endpoint().port()), &client));
  EXPECT_EQ(client->transport(), Transport::kShm);
  EXPECT_THAT(Client::Open({.transport = Transport::kRdma}, endpoint().ToString(), &client),
              Is(Code::kUnavailable, "cannot use rdma: the server does not offer it"));
  EXPECT_EQ(client, nullptr);
}

TEST(Connector, BacksOffItsUpgradesAndStopsOnceTheReasonIsLasting) {
  constexpr int kAttempts = 15;
  struct OnlyTcp final : client::Dialer {
    Result<client::Link> Dial(Deadline& /*deadline*/) override {
      return client::Link{.channel = NewTcpChannel(Fd()), .may_improve = ++dials < kAttempts};
    }
    std::atomic<int> dials = 0;
  };
  const auto dialer = std::make_shared<OnlyTcp>();
  ManualClock clock;
  client::CoreCounters counters;
  const auto prepare = [&](client::Link link) {
    return std::make_unique<client::Connection>(std::move(link), clock, counters);
  };
  client::Connector connector(dialer, prepare, 1s, clock, /*spawn=*/nullptr);
  const Instant start = clock.Now();
  Deadline first(clock, 1s);
  ASSERT_NE(connector.Connect(&first), nullptr);
  ASSERT_TRUE(Eventually([&] {
    clock.SleepFor(1s);
    return !connector.Upgrade() && !connector.may_upgrade();
  }));
  EXPECT_EQ(dialer->dials, kAttempts);
  // The last six pauses are the longest, of which jitter may take half.
  EXPECT_GE(clock.Now() - start, 6 * client::Connector::kLongestUpgradePause / 2);
}

}  // namespace
}  // namespace leasekv
