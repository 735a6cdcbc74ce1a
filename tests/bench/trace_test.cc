// leasekv-bench replays a trace's own operations.

#include <gmock/gmock.h>

#include <nlohmann/json.hpp>
#include <numeric>

#include "common/random.h"
#include "common/text.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

class BenchTrace : public testing::TestWithParam<const char*> {
 protected:
  nlohmann::json Replay(const std::string& trace, std::vector<std::string> flags = {}) {
    flags.insert(flags.begin(), {"leasekv-bench", "--server=" + daemon.address(), "--trace=-",
                                 "--json", "--timeout=60s", GetParam()});
    Process bench(flags, {.input = trace});
    EXPECT_EQ(bench.Wait(), 0) << bench.errors();
    return nlohmann::json::parse(bench.output());
  }

  const Daemon daemon{{}};
};
INSTANTIATE_TEST_SUITE_P(Depths, BenchTrace, testing::Values("--depth=1", "--depth=16"));

TEST_P(BenchTrace, HitsExactlyWhatTheTraceHasStored) {
  const std::vector<std::string> ops = {"get", "get",  "get",    "set",   "add",
                                        "cas", "incr", "delete", "delete"};
  std::string trace = "op,key\n";
  std::vector<bool> stored(20);
  double reads = 0;
  double hits = 0;
  Random random(1);
  for (int i = 0; i < 1000; ++i) {
    const std::string& op = ops[random.Below(ops.size())];
    const uint64_t key = random.Below(stored.size());
    trace += StrCat(op, ",", key, "\n");
    reads += op == "get";
    hits += op == "get" && stored[key];
    stored[key] = op == "set" || op == "add" || (stored[key] && op != "delete");
  }
  const nlohmann::json result = Replay(trace, {"--verify"});
  EXPECT_EQ(result["operations"], 1000);
  EXPECT_EQ(result["hit_ratio"], hits / reads);
}

TEST_P(BenchTrace, CountsTheHitsBeforeAPromptsFirstMiss) {
  const nlohmann::json result = Replay(R"({"hash_ids": [1, 2]}
{"hash_ids": [1, 3, 2]})",
                                       {"--verify"});
  EXPECT_EQ(result["hit_ratio"], 0.4);
  EXPECT_EQ(result["usable_hit_ratio"], 0.2);
  EXPECT_TRUE(Replay("a\na\n")["usable_hit_ratio"].is_null());
}

TEST_P(BenchTrace, AFullServerKeepsTheHeadsOfPrompts) {
  std::string trace;
  Random random(1);
  for (int i = 0; i < 1000; ++i) {
    std::vector<uint64_t> ids(1 + random.Below(30));
    std::iota(ids.begin(), ids.end(), 100 * random.Below(50));
    trace += nlohmann::json{{"hash_ids", ids}}.dump() + "\n";
  }
  const Daemon small({"--memory=2MiB"});
  const nlohmann::json result = Replay(trace, {"--server=" + small.address(), "--value_size=4KiB"});
  EXPECT_NEAR(result["hit_ratio"], 0.5, 0.3);
  EXPECT_GE(result["usable_hit_ratio"], 0.99 * result["hit_ratio"].get<double>());
}

TEST_P(BenchTrace, FollowsTheTimesSoThatTtlsEnd) {
  // At this speed the first TTL is a millisecond, and the second over a quarter of an hour.
  const nlohmann::json result = Replay(
      "time,op,key,ttl\n0,set,short,1\n0,set,long,1000000\n2000,get,short,\n2000,get,long,\n",
      {"--trace_speed=1000"});
  EXPECT_EQ(result["hit_ratio"], 0.5);
  EXPECT_GE(result["seconds"], 1.9);
  EXPECT_TRUE(result["trace_lag_s"].is_number());
}

}  // namespace
}  // namespace leasekv
