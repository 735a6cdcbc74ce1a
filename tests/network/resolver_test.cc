// Calls end in time when the name server is silent. The program runs in user, mount and network
// namespaces of its own, where the only name server is the test's.

#include "common/transport/resolver.h"

#include <dlfcn.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <thread>

#include "client/cli/fabric.h"
#include "common/transport/socket.h"
#include "leasekv/c.h"
#include "leasekv/local_cache.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

constexpr Duration kShort = 100ms;
constexpr Duration kLong = 60s;

size_t CountLookUps() {
  size_t count = 0;
  for (const auto& task : std::filesystem::directory_iterator("/proc/self/task")) {
    std::string name;
    std::ifstream(task.path() / "comm") >> name;
    count += name == "leasekv-resolve" ? 1 : 0;
  }
  return count;
}

// A look-up that it does not answer takes 150 s. Any call that waited for one fails TearDown.
class SilentNameServer : public testing::Test {
 protected:
  void SetUp() override {
    ASSERT_EQ(Process({"ip", "link", "set", "lo", "up"}).Wait(), 0);
    for (const auto& [file, path] : files_)
      ASSERT_EQ(mount(file->path().c_str(), path, nullptr, MS_BIND, nullptr), 0) << path;
    mount("none", "/var/run/nscd", "tmpfs", 0, nullptr);  // If the host has that cache.
    const Endpoint own = Must(Endpoint::Resolve({"127.0.0.1", 53})).front();
    ASSERT_EQ(bind(socket_.get(), own.address(), own.size()), 0);
  }

  void TearDown() override {
    EXPECT_LT(SystemClock().Now() - start_, 140s);
    EXPECT_TRUE(AnswerUntilNoneWaits());
    for (const auto& [file, path] : files_) umount(path);
  }

  void SetHosts(std::string_view lines) { std::ofstream(hosts_.path()) << lines; }

  bool IsAsked() const {
    pollfd watched{socket_.get(), POLLIN, 0};
    return PollFor({&watched, 1}, 0ns);
  }

  bool AnswerUntilNoneWaits() {
    return Eventually([this] {
      while (IsAsked()) AnswerOne();
      return CountLookUps() == 0;
    });
  }

  static Status Open(const std::string& address, const Options& options = {.timeout = kShort}) {
    std::unique_ptr<Client> client;
    return Client::Open(options, address, &client);
  }

 private:
  // Every name has the address 127.0.0.1, and no other.
  void AnswerOne() {
    using namespace std::string_view_literals;
    std::string message(512, 0);
    Endpoint asker;
    socklen_t size = asker.size();
    message.resize(
        recvfrom(socket_.get(), message.data(), message.size(), 0, asker.address(), &size));
    message.replace(2, 2, "\x81\x80");
    if (message.ends_with("\0\1\0\1"sv)) {
      message[7] = 1;
      message += "\xc0\x0c\0\1\0\1\0\0\0\0\0\4\x7f\0\0\1"sv;
    }
    sendto(socket_.get(), message.data(), message.size(), 0, asker.address(), size);
  }

  const Instant start_ = SystemClock().Now();
  const Fd socket_{socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0)};
  const TempFile hosts_{"127.0.0.1 listed.test\n"};
  const TempFile order_{"hosts: files dns\n"};
  const TempFile servers_{"nameserver 127.0.0.1\noptions timeout:30 attempts:5\n"};
  const std::vector<std::pair<const TempFile*, const char*>> files_ = {
      {&hosts_, "/etc/hosts"}, {&order_, "/etc/nsswitch.conf"}, {&servers_, "/etc/resolv.conf"}};
};

TEST_F(SilentNameServer, OpenEndsAtItsTimeout) {
  EXPECT_THAT(Open("one.test"), Is(Code::kDeadlineExceeded, "cannot resolve"));
  EXPECT_THAT(Open("first.test,second.test"), Is(Code::kDeadlineExceeded, "cannot resolve"));
  EXPECT_THAT(Open("etcd://etcd.test/demo"), Is(Code::kUnavailable, "cannot resolve"));
}

TEST_F(SilentNameServer, TheDoctorsSearchForARouteEndsAtItsTimeout) {
  EXPECT_FALSE(cli::FabricTowards({"doctor.test", 1}, {.timeout = kShort}));
  EXPECT_EQ(CountLookUps(), 1);
}

TEST_F(SilentNameServer, OpenCanBeCancelled) {
  const Options options{.timeout = 1h, .cancelled = [] { return true; }};
  EXPECT_THAT(Open("cancelled.test", options), Is(Code::kDeadlineExceeded, "cancelled"));
  EXPECT_FALSE(Open("etcd://cancelled.test/demo", options).ok());
}

TEST_F(SilentNameServer, AListedNameNeedsNoAnswer) {
  const Daemon server({"--memory=1MiB"});
  EXPECT_FALSE(Open("unlisted.test").ok());
  EXPECT_OK(Open("listed.test:" + server.port(), {.timeout = kLong}));
  EXPECT_OK(Open("unlisted.test,listed.test:" + server.port(), {.timeout = 4s}));
}

TEST_F(SilentNameServer, AReconnectAndALocalCacheEndInTime) {
  Daemon server({"--memory=1MiB"});
  Options options{.transport = Transport::kTcp, .timeout = kLong};
  ASSERT_OK(LocalCache::Create({.bytes = 1 << 20}, &options.local_cache));
  std::unique_ptr<Client> client;
  ASSERT_OK(Client::Open(options, "listed.test:" + server.port(), &client));
  SetHosts("");
  server.Stop(SIGKILL);
  ASSERT_TRUE(Eventually([&] { return IsAsked(); }));  // By the cache's thread.
  std::string value;
  EXPECT_FALSE(client->Get("key", &value, nullptr, {.timeout = kShort}).ok());
  client.reset();
  options.local_cache.reset();
  EXPECT_EQ(CountLookUps(), 1);
}

TEST_F(SilentNameServer, LookUpsDoNotPileUp) {
  for (int i = 0; i < 20; ++i) {
    EXPECT_FALSE(Open("same.test", {.timeout = 10ms}).ok());
    EXPECT_FALSE(Open("etcd://same.test/demo", {.timeout = 10ms}).ok());
  }
  EXPECT_EQ(CountLookUps(), 1);
  for (size_t i = 0; i < 2 * kMaxLookUps; ++i)
    EXPECT_FALSE(Open(StrCat("name", i, ".test"), {.timeout = 10ms}).ok());
  EXPECT_EQ(CountLookUps(), kMaxLookUps);
}

TEST_F(SilentNameServer, ALateAnswerServesTheNextCall) {
  Deadline first(SystemClock(), kShort);
  ASSERT_FALSE(ResolveWithin({"late.test", 1}, first).ok());
  ASSERT_TRUE(AnswerUntilNoneWaits());
  Deadline second(SystemClock(), kLong);
  EXPECT_EQ(Must(ResolveWithin({"late.test", 2}, second)).front().ToString(), "127.0.0.1:2");
  Deadline third(SystemClock(), kShort);
  EXPECT_FALSE(ResolveWithin({"late.test", 3}, third).ok());
}

#ifndef LEASEKV_TSAN  // It ends a child that starts a thread.
TEST_F(SilentNameServer, AChildDoesNotWaitForItsParentsLookUp) {
  ASSERT_FALSE(Open("forked.test").ok());
  ASSERT_TRUE(Eventually([&] { return IsAsked(); }));
  SetHosts("127.0.0.1 forked.test\n");
  const pid_t child = fork();
  if (child == 0) {
    Deadline deadline(SystemClock(), kLong);
    _exit(ResolveWithin({"forked.test", 1}, deadline).ok() ? 0 : 1);
  }
  int status = -1;
  waitpid(child, &status, 0);
  EXPECT_EQ(status, 0);
}
#endif

TEST_F(SilentNameServer, TheLibraryCanBeClosedDuringALookUp) {
  void* library = dlopen(LEASEKV_BIN_DIR "/../lib/libleasekv.so", RTLD_NOW | RTLD_LOCAL);
  ASSERT_NE(library, nullptr) << dlerror();
  const auto find = [library]<typename Function>(Function* /*like*/, const char* name) {
    return reinterpret_cast<Function*>(dlsym(library, name));
  };
  leasekv_options* options = find(leasekv_options_new, "leasekv_options_new")();
  find(leasekv_options_set, "leasekv_options_set")(options, "timeout", "100ms");
  leasekv_client* client = nullptr;
  EXPECT_NE(find(leasekv_open, "leasekv_open")(options, "closed.test", &client), 0);
  find(leasekv_options_free, "leasekv_options_free")(options);
  dlclose(library);
  EXPECT_EQ(CountLookUps(), 1);  // It returns into the library's code during TearDown.
}

}  // namespace
}  // namespace leasekv

int main(int argc, char** argv) {
  constexpr const char* kMoved = "LEASEKV_IN_NAMESPACES";
  if (std::getenv(kMoved) == nullptr) {
    setenv(kMoved, "1", 1);
    std::vector<const char*> command = {"unshare", "--map-root-user", "--mount", "--net"};
    command.insert(command.end(), argv, argv + argc + 1);
    execvp(command[0], const_cast<char* const*>(command.data()));
    std::perror("cannot run unshare");
    return 1;
  }
  testing::InitGoogleTest(&argc, argv);
  return RUN_ALL_TESTS();
}
