// A local hit takes no system call and no allocation. This needs its own program, with no
// sanitizer.

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <csignal>
#include <thread>

#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace {

thread_local int allocations = 0;
thread_local volatile sig_atomic_t system_calls = 0;

}  // namespace

[[gnu::noinline]] void* operator new(size_t size) {
  ++allocations;
  return std::malloc(size);
}
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, size_t /*size*/) noexcept {
  std::free(memory);
}

namespace leasekv {
namespace {

// From now on this thread's system calls are counted instead of made. The clock is let through
// for hosts whose clock source has no vDSO.
bool TrapSystemCalls() {
  std::array<sock_filter, 6> program = {{
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_rt_sigreturn, 3, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit, 2, 0),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clock_gettime, 1, 0),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  }};
  const sock_fprog filter{program.size(), program.data()};
  std::signal(SIGSYS, [](int) { system_calls = system_calls + 1; });
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

TEST(LocalHit, TakesNoSystemCallAndNoAllocation) {
  const Daemon server({"--max_read_lease=60s"});
  Options options{.transport = Transport::kTcp, .timeout = 60s};
  ASSERT_OK(LocalCache::Create({}, &options.local_cache));
  std::unique_ptr<Client> client;
  ASSERT_OK(Client::Open(options, server.address(), &client));
  std::string value(500, 'v');
  ASSERT_OK(client->Set("key", value));
  ASSERT_TRUE(Eventually(
      [&] { return client->Get("key", &value).ok() && client->counters().local_hits > 0; }));

  std::array<int, 3> counts{-1, -1, -1};
  std::thread([&] {
    operator delete(operator new(1));  // The thread's first allocation maps its heap.
    if (!TrapSystemCalls()) return;
    const int allocations_before = allocations;
    int hits = 0;
    for (int i = 0; i < 1000; ++i) hits += client->Get("key", &value).ok() ? 1 : 0;
    // One of each, to show that they are counted.
    syscall(SYS_getpid);
    operator delete(operator new(1));
    counts = {hits, allocations - allocations_before, system_calls};
    syscall(SYS_exit, 0);
  }).join();
  EXPECT_THAT(counts, testing::ElementsAre(1000, 1, 1));
}

}  // namespace
}  // namespace leasekv
