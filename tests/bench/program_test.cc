// What leasekv-bench refuses, as its users run it.

#include <gmock/gmock.h>
#include <sys/resource.h>

#include <nlohmann/json.hpp>

#include "common/units.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using testing::HasSubstr;

class BenchProgram : public testing::Test {
 protected:
  // What a run with little memory says as it ends with status 2.
  static std::string Refusal(std::vector<std::string> words, const std::string& input = "") {
    const auto limit_memory = [] {
      const rlimit memory{512 * kMiB, 512 * kMiB};
      const rlimit stack{8 * kMiB, 8 * kMiB};
      setrlimit(RLIMIT_AS, &memory);
      setrlimit(RLIMIT_STACK, &stack);
    };
    words.insert(words.begin(), {"leasekv-bench", "--operations=1000"});
    Process bench(words, {.input = input, .before_exec = limit_memory});
    EXPECT_EQ(bench.Wait(), 2) << bench.errors();
    return bench.errors();
  }

  const Daemon daemon{{"--memory=1MiB"}};
  const std::string server = "--server=" + daemon.address();
};

TEST_F(BenchProgram, SaysWhenThreadsOrMemoryRunOut) {
  EXPECT_THAT(Refusal({server, "--transport=tcp", "--threads=70"}),
              HasSubstr("cannot start thread"));
  EXPECT_THAT(Refusal({server, "--noload", "--depth=1000", "--value_size=1MiB"}),
              HasSubstr("out of memory; lower --threads"));
}

TEST(BenchProgramsServer, SaysWhenItsConnectionsOutgrowItsMemoryLimit) {
  Daemon server({"--memory=1MiB"});
  const rlimit no_more{kMiB, kMiB};
  ASSERT_EQ(prlimit(server.pid(), RLIMIT_DATA, &no_more, nullptr), 0);
  Process({"leasekv-bench", "--server=" + server.address(), "--transport=tcp", "--threads=200",
           "--operations=1000", "--timeout=1s"})
      .Wait();
  EXPECT_EQ(server.Stop(SIGTERM), 2);
  EXPECT_THAT(server.errors(), HasSubstr("out of memory; allow it 256KiB for each"));
}

TEST_F(BenchProgram, ReportsNoValueSizeWhenTheTraceGivesThem) {
  Process bench({"leasekv-bench", server, "--trace=-", "--trace_sizes", "--json"},
                {.input = "key,size\na,7\n"});
  ASSERT_EQ(bench.Wait(), 0) << bench.errors();
  EXPECT_THAT(bench.output(), testing::ContainsRegex("\"value_bytes\": ?null"));
}

TEST_F(BenchProgram, CountsEachGetOfASharedClientOnce) {
  for (const char* transport : {"--transport=shm", "--transport=tcp"}) {
    for (const char* values : {"--verify", "--in_place"}) {
      Process bench({"leasekv-bench", server, transport, values, "--shared_client", "--threads=4",
                     "--workload=c", "--records=100", "--value_size=100", "--operations=2000",
                     "--timeout=60s", "--json"});
      ASSERT_EQ(bench.Wait(), 0) << bench.errors();
      const auto result = nlohmann::json::parse(bench.output());
      EXPECT_EQ(result.at("shared_client"), true);
      EXPECT_EQ(result.at("operations"), 2000);
      EXPECT_EQ(result.at("gets"), 2000);
      EXPECT_EQ(result.at("hit_ratio"), 1);
    }
  }
}

TEST_F(BenchProgram, RefusesWhatCouldNotWork) {
  EXPECT_THAT(Refusal({server, "--ttl=5000d"}), HasSubstr("--ttl: "));
  EXPECT_THAT(Refusal({"--target=floor", "--workload=d"}), HasSubstr("no inserts"));
  EXPECT_THAT(
      Refusal({server, "--trace=-", "--trace_sizes", "--depth=33"}, "key,size\na,33554432\n"),
      HasSubstr("lower --depth to 32"));
  EXPECT_THAT(Refusal({"--target=redis", "--server=127.0.0.1"}), HasSubstr("use HOST:PORT"));
}

TEST_F(BenchProgram, RefusesFlagsThatWouldHaveNoEffect) {
  EXPECT_THAT(Refusal({server, "--leases_on_demand"}), HasSubstr("needs a --local_cache"));
  EXPECT_THAT(Refusal({"--target=floor", "--shared_client"}), HasSubstr("is for --target=leasekv"));
  EXPECT_THAT(Refusal({server, "--key_column=2"}), HasSubstr("--key_column needs --trace"));
  EXPECT_THAT(Refusal({"--target=floor", "--ttl=1s"}), HasSubstr("--ttl does not apply"));
  EXPECT_THAT(Refusal({server, "--target=memcached", "--get_by_request"}),
              HasSubstr("--get_by_request is for --target=leasekv"));
}

}  // namespace
}  // namespace leasekv
