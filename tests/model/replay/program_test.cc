// leasekv-model as its users run it.

#include <sys/resource.h>

#include <nlohmann/json.hpp>
#include <numeric>

#include "common/files.h"
#include "common/number_text.h"
#include "common/zipf.h"
#include "proto/limits.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv {
namespace {

using testing::HasSubstr;

using Words = std::vector<std::string>;

// The output of a run that succeeds, or else "exit N: " and its errors.
std::string Model(Words words, const std::string& input = "") {
  words.insert(words.begin(), "leasekv-model");
  Process process(words, {.input = input});
  const int status = process.Wait();
  return status == 0 ? process.output() : StrCat("exit ", status, ": ", process.errors());
}

std::string ContentOf(const TempFile& file) { return Must(ReadTextFile(file.path())); }

TEST(Simulate, PrintsOneJsonObjectForEachRun) {
  EXPECT_EQ(
      Model({"simulate", "--trace=-", "--policy=lru", "--capacity=2", "--json"}, "a\nb\na\nc\n"),
      R"({"policy":"lru","capacity":2,"capacity_unit":"records","requests":4,"reads":4,"misses":3,)"
      R"("miss_ratio":0.75,"mean_occupancy":2.00})"
      "\n");
  const std::string lines = Model(
      {"simulate", "--trace=-", "--policy=fifo, lease-strict:9", "--capacity=1,1KiB", "--json"},
      "key,size\na,500\nb,500\na,500\nb,500\n");
  EXPECT_EQ(std::count(lines.begin(), lines.end(), '\n'), 4);
  EXPECT_THAT(
      lines,
      HasSubstr(
          R"("fifo","capacity":1024,"capacity_unit":"bytes","requests":4,"reads":4,"misses":2,)"));
  EXPECT_THAT(lines, HasSubstr(R"("term":9,"renewals_per_request":0.25})"));
}

TEST(Simulate, CountsOnlyReadsAndFollowsAKeysSize) {
  // The second set of a leaves no room for b.
  const TempFile csv("");
  const nlohmann::json run =
      nlohmann::json::parse(Model({"simulate", "--trace=-", "--policy=lru", "--capacity=100B",
                                   "--json", "--timeline=" + csv.path()},
                                  "key,op,size,op_count,key_size\na,SET,9,1,1\nb,SET,9,1,1\na,SET,"
                                  "99,1,1\na,GET,99,3,1\nb,GET,9,1,1\n"));
  EXPECT_EQ(run["requests"], 7);
  EXPECT_EQ(run["reads"], 4);
  EXPECT_EQ(run["miss_ratio"], 0.25);
  EXPECT_THAT(ContentOf(csv), testing::EndsWith(",0.250000\n"));
}

TEST(Plan, SizesATraceByItsPeakAndCountsEachKeyOnce) {
  std::string rows;
  for (const char* op : {"set", "get", "delete"}) {
    for (int key = 0; key < 10'000; ++key) rows += StrCat("0,", key, ",24,100,1,", op, ",0\n");
  }
  const TempFile trace(rows);
  const nlohmann::json plan =
      nlohmann::json::parse(Model({"plan", "--trace=" + trace.path(), "--hit_ratio=1", "--json"}));
  EXPECT_NEAR(plan["memory_bytes"], 10'000 * 165 / 0.95, 60'000);
}

TEST(Plan, FindsTheMemoryForAHitRatioAndTheReverse) {
  const auto plan = [](const std::string& goal,
                       const std::string& traffic = "--records=100000000") {
    return nlohmann::json::parse(
        Model({"plan", traffic, "--value_size=100", "--rate=1e6", "--json", goal}));
  };
  const nlohmann::json found = plan("--hit_ratio=80%");
  EXPECT_NEAR(found["hit_ratio"], 0.8, 0.005);
  EXPECT_EQ(plan(StrCat("--memory=", found["memory_bytes"].dump())), found);
  EXPECT_EQ(plan("--memory=1TiB")["hit_ratio"], 1);

  // A loop of 10,000 records, ten times over, can hit 90% only if it all fits.
  std::string loop;
  for (int i = 0; i < 100'000; ++i) loop += StrCat(i % 10'000, "\n");
  const TempFile trace(loop);
  const nlohmann::json traced = plan("--hit_ratio=0.899", "--trace=" + trace.path());
  EXPECT_NEAR(traced["memory_bytes"], 10'000 * 165 / 0.95, 60'000);
  EXPECT_THAT(Model({"plan", "--trace=" + trace.path(), "--value_size=100", "--hit_ratio=95%"}),
              HasSubstr("no memory gives this trace a hit ratio above 0.9000"));
}

// Each of `prompts` has ten pages of its own. All are asked for in turn, five times over.
std::string PromptsInALoop(int prompts) {
  std::string lines;
  for (int i = 0; i < 5 * prompts; ++i) {
    std::vector<int> ids(10);
    std::iota(ids.begin(), ids.end(), 10 * (i % prompts));
    lines += nlohmann::json{{"timestamp", i}, {"hash_ids", ids}}.dump() + "\n";
  }
  return lines;
}

// Page 2 hits in the second prompt, but after a miss.
constexpr const char* kBrokenPrefix = R"({"hash_ids": [1, 2]}
{"hash_ids": [1, 3, 2]})";

TEST(Simulate, ReportsTheUsableHitsOfPrompts) {
  Words words = {"simulate", "--trace=-", "--policy=lru", "--capacity=4"};
  EXPECT_EQ(Model(words, kBrokenPrefix),
            "5 requests: stdin, Mooncake's prompts\n\n"
            "policy  capacity  misses  miss ratio  hit ratio  usable  mean use\n"
            "lru            4       3      0.6000     0.4000  0.2000       75%\n");
  words.emplace_back("--json");
  EXPECT_THAT(Model(words, kBrokenPrefix), HasSubstr(R"("hit_ratio":0.4,"usable_hit_ratio":0.2)"));
}

TEST(Plan, AimsAtTheUsableHitRatioOfPrompts) {
  const TempFile trace(kBrokenPrefix);
  const auto plan = [&](const char* goal) {
    return Model({"plan", "--trace=" + trace.path(), "--value_size=1KiB", goal});
  };
  EXPECT_THAT(plan("--hit_ratio=20%"), HasSubstr("hit ratio   0.4000\nusable      0.2000"));
  EXPECT_THAT(plan("--hit_ratio=30%"), HasSubstr("a usable hit ratio above 0.2000"));
}

class PlanWithDisk : public testing::TestWithParam<uint64_t> {
 protected:
  // Flag values are in pages.
  static std::string Size(const char* flag, uint64_t pages) {
    return StrCat("--", flag, "=", pages * GetParam());
  }
  static double Pages(const nlohmann::json& bytes) { return Ratio(bytes, GetParam()); }

  nlohmann::json Plan(const std::string& first, const std::string& second) const {
    return nlohmann::json::parse(
        Model({"plan", "--trace=" + trace.path(), Size("value_size", 1), "--json", first, second}));
  }

  const TempFile trace{PromptsInALoop(100)};
};
INSTANTIATE_TEST_SUITE_P(PageSizes, PlanWithDisk,
                         testing::Values(64 * kKiB, proto::kMaxValueBytes));

TEST_P(PlanWithDisk, PredictsWhatTheDiskServes) {
  const nlohmann::json plan = Plan(Size("memory", 100), Size("cache_dir_size", 2000));
  EXPECT_NEAR(plan["records"], 95, 5);
  EXPECT_EQ(plan["usable_hit_ratio"], 0.8);
  EXPECT_NEAR(plan["disk_hit_ratio"], 0.76, 0.04);
  EXPECT_LT(Plan(Size("memory", 100), "--cache_dir_size=0")["hit_ratio"], 0.1);
}

TEST_P(PlanWithDisk, FindsTheDiskForAHitRatio) {
  const nlohmann::json found = Plan(Size("memory", 100), "--hit_ratio=0.8");
  EXPECT_NEAR(Pages(found["disk_bytes"]), 1100, 200);
  const uint64_t disk = found["disk_bytes"];
  EXPECT_EQ(Plan(Size("memory", 100), StrCat("--cache_dir_size=", disk)), found);
  EXPECT_LT(Plan(Size("memory", 100), StrCat("--cache_dir_size=", disk / 10 * 9))["hit_ratio"],
            0.8);
  EXPECT_EQ(Plan(Size("memory", 2000), "--hit_ratio=0.8")["disk_bytes"], 0);
}

TEST_P(PlanWithDisk, FindsTheMemoryBesideADisk) {
  const double alone = Pages(Plan("--hit_ratio=0.8", "--cache_dir_size=0")["memory_bytes"]);
  EXPECT_NEAR(alone, 1050, 50);
  EXPECT_LT(Pages(Plan("--hit_ratio=0.8", Size("cache_dir_size", 2000))["memory_bytes"]), 20);
}

TEST(Plan, SaysWhyNoDiskWillDo) {
  const TempFile file(PromptsInALoop(2));
  const std::string trace = "--trace=" + file.path();
  EXPECT_THAT(Model({"plan", trace, "--value_size=2MiB", "--memory=1MiB", "--hit_ratio=0.5"}),
              HasSubstr("must fit in memory first"));
  EXPECT_THAT(Model({"plan", trace, "--value_size=2MiB", "--memory=9MiB", "--hit_ratio=0.9"}),
              HasSubstr("no disk gives this trace a usable hit ratio above 0.8000"));
  EXPECT_THAT(Model({"plan", trace, "--memory=1GiB", "--hit_ratio=1", "--cache_dir_size=1GiB"}),
              HasSubstr("drop the one"));
  EXPECT_THAT(Model({"plan", "--records=9", "--memory=1GiB", "--cache_dir_size=1GiB"}),
              HasSubstr("needs a --trace"));
}

TEST(Plan, SaysWhatIsWrongWithItsFlags) {
  EXPECT_THAT(Model({"plan", "--records=9"}), HasSubstr("give one of --hit_ratio"));
  EXPECT_THAT(Model({"plan", "--records=9", "--hit_ratio=90"}), HasSubstr("such as 0.9 or 90%"));
  EXPECT_THAT(Model({"plan", "--records=0", "--memory=1GiB"}), HasSubstr("--records"));
  EXPECT_THAT(Model({"plan", "--records=9", "--memory=5"}), HasSubstr("at least 1MiB"));
  EXPECT_THAT(Model({"plan", "--records=9", "--memory=1001TiB"}), HasSubstr("at most 1000TiB"));
  // These bytes would not fit in 64 bits.
  EXPECT_THAT(Model({"plan", "--records=1000000000000", "--value_size=64MiB", "--hit_ratio=1"}),
              HasSubstr("takes more than 1000TiB"));
}

// The daemon's hit ratio on a trace, beside the replay's at the same number of records.
TEST(LiveReplay, AgreesWithSimulate) {
  std::string keys;
  Random random(1);
  const Zipf zipf(10'000, 0.9);
  for (int i = 0; i < 40'000; ++i) keys += StrCat("key", zipf.Draw(random), "\r\n");
  const TempFile trace(keys);
  const Daemon server({"--memory=1MiB"});
  const std::string address = "--server=" + server.address();
  Process bench(
      {"leasekv-bench", address, "--trace=" + trace.path(), "--verify", "--json", "--timeout=60s"});
  ASSERT_EQ(bench.Wait(), 0) << bench.errors();
  const nlohmann::json live = nlohmann::json::parse(bench.output());
  EXPECT_EQ(live["operations"], 40'000);
  Process stats({"leasekv-cli", address, "stats", "--json"});
  ASSERT_EQ(stats.Wait(), 0);
  const nlohmann::json replay = nlohmann::json::parse(
      Model({"simulate", "--trace=" + trace.path(), "--json",
             "--capacity=" + nlohmann::json::parse(stats.output())["records"].dump()}));
  EXPECT_NEAR(1 - live["hit_ratio"].get<double>(), replay["miss_ratio"], 0.015);

  Process damaged({"leasekv-bench", address, "--trace=-"}, {.input = "key,size\na,1\nb,2\nc\n"});
  EXPECT_EQ(damaged.Wait(), 2);
  EXPECT_THAT(damaged.errors(), HasSubstr("line 4"));
}

TEST(Simulate, PrintsATable) {
  EXPECT_EQ(Model({"simulate", "--trace=-", "--policy=lru,mru", "--capacity=2"}, "a\nb\nc\na\n"),
            "4 requests: stdin, a key per line\n\n"
            "policy  capacity  misses  miss ratio  mean use\n"
            "lru            2       4      1.0000      100%\n"
            "mru            2       3      0.7500      100%\n");
}

TEST(Simulate, WritesATimeline) {
  const TempFile csv("old");
  Model({"simulate", "--trace=-", "--policy=lease-strict:2", "--capacity=9", "--timeline_step=2",
         "--timeline=" + csv.path()},
        "a\nb\na\nc\na\n");
  EXPECT_EQ(ContentOf(csv),
            "request,policy,capacity,term,records,occupancy,leased,miss_ratio\n"
            "2,lease-strict:2,9,2.00,2,2,2,1.000000\n"
            "4,lease-strict:2,9,2.00,3,3,3,0.500000\n"
            "5,lease-strict:2,9,2.00,2,2,2,0.000000\n");
}

TEST(Simulate, PlotsAgainstMemoryAndTerm) {
  const TempFile svg("");
  const Words words = {"simulate", "--policy=lease-strict:50", "--capacity=50",
                       "--plot=" + svg.path()};
  Words uniform = words;
  uniform.insert(uniform.end(), {"--records=100", "--alpha=0", "--requests=30000"});
  Model(uniform);
  EXPECT_THAT(ContentOf(svg), HasSubstr("against memory"));
  EXPECT_THAT(ContentOf(svg), HasSubstr("T* = 69<"));  // 100 (1 - 0.99^T) = 50.

  Words fits = words;
  fits.emplace_back("--trace=-");
  Model(fits, "a\nb\n");
  EXPECT_THAT(ContentOf(svg), testing::Not(HasSubstr("T*")));
}

TEST(Simulate, LeavesOutputFilesAloneWhenItFails) {
  std::string trace = "key,size\n";
  for (int i = 0; i < 5000; ++i) trace += "a,1\n";
  const TempFile cut(trace + "b");
  const TempFile csv("old");
  const TempFile svg("old");
  EXPECT_THAT(Model({"simulate", "--trace=" + cut.path(), "--capacity=1",
                     "--timeline=" + csv.path(), "--plot=" + svg.path()}),
              testing::ContainsRegex("^exit 2: .* line 5002"));
  EXPECT_THAT(
      Model({"simulate", "--trace=" + csv.path(), "--capacity=1", "--timeline=" + csv.path()}),
      HasSubstr("different files"));
  EXPECT_EQ(ContentOf(csv) + ContentOf(svg), "oldold");
}

TEST(Model, ExplainsMistakes) {
  const std::pair<Words, const char*> cases[] = {
      {{}, "give a command"},
      {{"simulat"}, "did you mean simulate"},
      {{"simulate", "a.csv"}, "unexpected 'a.csv'"},
      {{"simulate", "--capacity=1"}, "give --trace"},
      {{"simulate", "--records=9"}, "give --capacity"},
      {{"simulate", "--records=9", "--capacity=1,000"}, "thousands separators"},
      {{"simulate", "--records=9", "--capacity=1MiB"}, "give --value_size"},
      {{"simulate", "--records=9", "--capacity=1", "--policy=lru,"}, "unknown policy"},
      {{"simulate", "--records=9", "--capacity=1", "--plot=/no/such/a.svg"}, "cannot write"},
      {{"simulate", "--trace=-", "--alpha=1", "--capacity=1"}, "--alpha is for generated"},
      {{"simulate", "--trace=/no/such", "--capacity=1"}, "check the path"},
      {{"simulate", "--records=9", "--capacity=1", "--timeline_step=5"}, "needs --timeline"},
      {{"eval", "--capacity=1"}, "does not apply to eval"},
      {{"eval"}, "the case is empty"},
  };
  for (const auto& [words, message] : cases) {
    EXPECT_THAT(Model(words), testing::AllOf(testing::StartsWith("exit 2"), HasSubstr(message)));
  }
}

TEST(Model, SaysWhenMemoryRunsOut) {
  const auto limit_memory = [] {
    const rlimit limit{64 << 20, 64 << 20};
    setrlimit(RLIMIT_AS, &limit);
  };
  for (const char* too_large :
       {R"({"model": "random", "inputs": {"records": 1e4, "alpha": 1, "capacity": 1e3}})",
        R"({"model": "staged_line", "inputs": {"rate": 1, "caches": [
                 {"stages": 62, "term": 1}, {"stages": 62, "term": 1}]}})"}) {
    Process model({"leasekv-model", "eval"}, {.input = too_large, .before_exec = limit_memory});
    EXPECT_EQ(model.Wait(), 2);
    EXPECT_THAT(model.errors(), HasSubstr("out of memory"));
  }
}

TEST(Model, EvaluatesACaseFromStdin) {
  const std::string result =
      Model({"eval"}, R"({"model": "lru", "inputs": {"rates": [1, 1], "capacity": 1}})");
  EXPECT_NEAR(nlohmann::json::parse(result)["hit_ratio"], 0.5, 1e-12);
}

TEST(Model, ReproducesThePapers) {
  const TempFile svg("");
  EXPECT_THAT(Model({"papers", "--plot=" + svg.path()}), HasSubstr("Kesidis"));
  EXPECT_THAT(ContentOf(svg), HasSubstr("</svg>"));
}

}  // namespace
}  // namespace leasekv
