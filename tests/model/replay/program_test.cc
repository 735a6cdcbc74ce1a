// leasekv-model as its users run it.

#include "common/program/files.h"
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
      R"({"policy":"lru","capacity":2,"capacity_unit":"records","requests":4,"misses":3,)"
      R"("miss_ratio":0.75,"mean_occupancy":2.00})"
      "\n");
  const std::string lines = Model(
      {"simulate", "--trace=-", "--policy=fifo, lease-strict:9", "--capacity=1,1KiB", "--json"},
      "key,size\na,500\nb,500\na,500\nb,500\n");
  EXPECT_EQ(std::count(lines.begin(), lines.end(), '\n'), 4);
  EXPECT_THAT(
      lines,
      HasSubstr(R"("fifo","capacity":1024,"capacity_unit":"bytes","requests":4,"misses":2,)"));
  EXPECT_THAT(lines, HasSubstr(R"("term":9,"renewals_per_request":0.25})"));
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
      {{"eval", "--capacity=1"}, "does not apply to eval"},
      {{"eval"}, "JSON"},
  };
  for (const auto& [words, message] : cases) {
    EXPECT_THAT(Model(words), testing::AllOf(testing::StartsWith("exit 2"), HasSubstr(message)));
  }
}

TEST(Model, EvaluatesACaseFromStdin) {
  EXPECT_THAT(Model({"eval"}, R"({"model": "lru", "inputs": {"rates": [1, 1], "capacity": 1}})"),
              testing::ContainsRegex(R"("hit_ratio": *0.5)"));
}

TEST(Model, ReproducesThePapers) {
  const TempFile svg("");
  EXPECT_THAT(Model({"papers", "--plot=" + svg.path()}), HasSubstr("Kesidis"));
  EXPECT_THAT(ContentOf(svg), HasSubstr("</svg>"));
}

}  // namespace
}  // namespace leasekv
