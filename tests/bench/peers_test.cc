#include <gmock/gmock.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include <csignal>
#include <sstream>

#include "bench/runner.h"
#include "bench/targets/targets.h"
#include "tests/support/matchers.h"
#include "tests/support/patterns.h"
#include "tests/support/process.h"

namespace leasekv::bench {
namespace {

using testing::HasSubstr;

// Runs a real server, named as in "redis_unix", for the length of a test.
class PeerTest : public testing::TestWithParam<std::string> {
 protected:
  void SetUp() override {
    const std::string port = FreePort();
    address_ =
        is_unix() ? StrCat(testing::TempDir(), "leasekv-peer-", getpid()) : "127.0.0.1:" + port;
    const std::string command = Command(port);
    pid_ = fork();
    ASSERT_GE(pid_, 0);
    if (pid_ == 0) {
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      execl("/bin/sh", "sh", "-c", command.c_str(), nullptr);
      _exit(1);
    }
    for (int attempt = 0; attempt < 6000; ++attempt, SystemClock().SleepFor(10ms)) {
      if (Result<std::unique_ptr<Target>> opened = Open(); opened.ok()) {
        target = std::move(*opened);
        return;
      }
      if (waitpid(pid_, nullptr, WNOHANG) == pid_) {
        pid_ = 0;
        break;
      }
    }
    FAIL() << "the server did not start; is it installed? " << command;
  }

  void TearDown() override {
    Kill();
    if (is_unix()) unlink(address_.c_str());
  }

  Result<std::unique_ptr<Target>> Open(Duration timeout = 60s) const {
    return (is_redis() ? OpenRedis : OpenMemcached)(address_, timeout);
  }

  void Freeze() const {
    kill(pid_, SIGSTOP);
    waitpid(pid_, nullptr, WUNTRACED);
  }

  void Kill() {
    if (pid_ <= 0) return;
    kill(pid_, SIGKILL);
    waitpid(std::exchange(pid_, 0), nullptr, 0);
  }

  static bool is_redis() { return GetParam().starts_with("redis"); }
  static bool is_unix() { return GetParam().ends_with("unix"); }

  std::unique_ptr<Target> target;
  std::string value;

 private:
  std::string Command(const std::string& port) const {
    const std::string path = StrCat("'", address_, "'");
    if (is_redis()) {
      return StrCat(
          "exec redis-server --save '' --logfile /dev/null --maxmemory 16mb ",
          is_unix() ? "--port 0 --unixsocket " + path : "--bind 127.0.0.1 --port " + port);
    }
    return StrCat("exec memcached -u \"$(id -un)\" -t 1 ",
                  is_unix() ? "-s " + path : "-l 127.0.0.1 -p " + port);
  }

  std::string address_;
  pid_t pid_ = 0;
};

INSTANTIATE_TEST_SUITE_P(Peers, PeerTest,
                         testing::Values("memcached_tcp", "memcached_unix", "redis_tcp",
                                         "redis_unix"),
                         [](const auto& peer) { return peer.param; });

TEST_P(PeerTest, StoresBinaryValuesOfAnySize) {
  EXPECT_EQ(target->transport(), is_unix() ? "unix" : "tcp");
  EXPECT_TRUE(target->Get("key", &value).IsNotFound());
  for (const std::string& stored :
       {std::string("a\r\nEND\r\n\0b", 10), std::string(), std::string(900'000, '\r')}) {
    ASSERT_TRUE(target->Set("key", stored, 0ns).ok());
    ASSERT_TRUE(target->Get("key", &value).ok());
    EXPECT_TRUE(value == stored) << stored.size();
  }
}

TEST_P(PeerTest, ABatchIsOneMessageWithAResultForEachKey) {
  std::vector<Status> statuses;
  target->SetBatch(std::vector<KeyValue>{{"a", "1"}, {"b", "2"}}, 0ns, &statuses);
  std::vector<GetResult> results;
  target->GetBatch(std::vector<std::string_view>{"x", "b", "a", "y", "b", "b", "z"}, &results);
  std::string found;
  for (const GetResult& result : results) found += result.status.IsNotFound() ? "-" : result.value;
  EXPECT_EQ(found, "-21-22-");
  EXPECT_EQ(target->counters().gets, 7);
  EXPECT_EQ(target->counters().messages, 1);
}

TEST_P(PeerTest, EditsDependOnWhetherTheKeyIsPresent) {
  const auto after = [&](Edit edit, std::string_view given) {
    EXPECT_OK(target->Apply(edit, "key", given, 0ns));
    return target->Get("key", &value).ok() ? value : "-";
  };
  EXPECT_EQ(after(Edit::kDelete, ""), "-");
  EXPECT_EQ(after(Edit::kReplace, "a"), "-");
  EXPECT_EQ(after(Edit::kAppend, "a"), "-");
  EXPECT_EQ(after(Edit::kAdd, "b"), "b");
  EXPECT_EQ(after(Edit::kAdd, "c"), "b");
  EXPECT_EQ(after(Edit::kReplace, "d"), "d");
  EXPECT_EQ(after(Edit::kAppend, "e"), "de");
  EXPECT_EQ(after(Edit::kAppend, ""), "de");
  EXPECT_EQ(after(Edit::kDelete, ""), "-");
}

TEST_P(PeerTest, EveryWriteTakesATtl) {
  for (const Duration ttl : {Duration(40 * 24h), Duration(1ms)}) {
    const std::string a = StrCat("a", ttl.count());
    const std::string b = a + "b";
    const std::string c = a + "c";
    const std::string d = a + "d";
    std::vector<Status> statuses;
    EXPECT_OK(target->Set(a, "1", ttl));
    EXPECT_OK(target->Apply(Edit::kAdd, b, "1", ttl));
    target->SetBatch(std::vector<KeyValue>{{c, "1"}, {d, "1"}}, ttl, &statuses);
    ASSERT_EQ(statuses.size(), 2);
    EXPECT_OK(statuses[1]);
    for (const std::string& key : {a, b, c, d}) {
      EXPECT_TRUE(ttl > 1s ? target->Get(key, &value).ok() : Eventually([&] {
        return target->Get(key, &value).IsNotFound();
      })) << key;
    }
  }
}

TEST_P(PeerTest, ABatchMayOutgrowTheSocketsBuffers) {
  std::vector<Status> statuses;
  target->SetBatch(std::vector<KeyValue>(65'536, {"key", "0123456789"}), 0ns, &statuses);
  EXPECT_EQ(std::count_if(statuses.begin(), statuses.end(), std::mem_fn(&Status::ok)), 65'536);
}

TEST_P(PeerTest, ARefusedValueLeavesTheConnectionUsable) {
  EXPECT_EQ(target->Set("key", std::string(20 * kMiB, 'x'), 0ns).code(), Code::kNoRoom);
  EXPECT_TRUE(target->Get("key", &value).IsNotFound());
}

TEST_P(PeerTest, RunsAVerifiedWorkload) {
  Workload workload = *CoreWorkload('a');
  workload.records = 200;
  workload.operations = 1000;
  workload.threads = 2;
  workload.verify = true;
  for (const uint64_t depth : {1, 16}) {
    std::ostringstream log;
    workload.depth = depth;
    const auto result = RunWorkload(
        workload, {}, [&] { return Open(); }, SystemClock(), log);
    ASSERT_TRUE(result.ok()) << result.status().ToString();
    EXPECT_EQ(result->errors, 0) << log.str();
    EXPECT_GT(result->measured.hits, 400);
    EXPECT_EQ(result->measured.misses, 0);
  }
}

TEST_P(PeerTest, AFrozenServerTimesOut) {
  Freeze();
  const auto impatient = Open(50ms);
  ASSERT_TRUE(impatient.ok()) << impatient.status().ToString();
  EXPECT_EQ((*impatient)->Get("key", &value).code(), Code::kDeadlineExceeded);
}

TEST_P(PeerTest, ADeadServerIsUnavailable) {
  Kill();
  EXPECT_EQ(target->Get("key", &value).code(), Code::kUnavailable);
  EXPECT_EQ(target->Set("key", "value", 0ns).code(), Code::kUnavailable);
  EXPECT_THAT(Open().status().ToString(), HasSubstr("start the server"));
}

}  // namespace
}  // namespace leasekv::bench
