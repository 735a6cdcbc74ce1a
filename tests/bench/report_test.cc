#include "bench/report.h"

#include <gmock/gmock.h>

#include <nlohmann/json.hpp>

namespace leasekv::bench {
namespace {

using testing::ContainsRegex;

RunResult SampleResult() {
  RunResult result = {
      .transport = "shm",
      .measured = {.hits = 750, .misses = 250, .start = Instant(1s), .end = Instant(1500ms)},
      .counters = {.gets = 1000,
                   .reads = 1400,
                   .messages = 10,
                   .warm_gets = 800,
                   .warm_reads = 1000,
                   .renewed_keys = 500},
      .errors = 3,
      .lease_term_s = 1.5};
  result.measured.latency_ns.Record(100, 1500);
  result.measured.latency_ns.Record(250, 500);
  result.measured.get_latency_ns.Record(90, 750);
  return result;
}

TEST(ReportTest, JsonHasTheFieldsThatScriptsRelyOn) {
  const auto json = nlohmann::json::parse(FormatJson({}, SampleResult()));
  const std::map<std::string, double> expected = {
      {"ops_per_sec", 4000},     {"p50_us", 0.1},
      {"p99_us", 0.25},          {"get_p50_us", 0.09},
      {"hit_ratio", 0.75},       {"errors", 3},
      {"reads_per_get", 1.4},    {"messages_per_get", 0.01},
      {"local_hit_ratio", 0},    {"reads_per_warm_get", 1.25},
      {"reads_per_cold_get", 2}, {"renewed_keys_per_get", 0.5},
      {"lease_term_s", 1.5},     {"operations", 2000},
      {"seconds", 0.5}};
  for (const auto& [name, value] : expected) EXPECT_DOUBLE_EQ(json.at(name), value) << name;
  EXPECT_EQ(json.at("transport"), "shm");
}

TEST(ReportTest, ARunOfNoOperationsGivesZeros) {
  const auto json = nlohmann::json::parse(FormatJson({}, {.measured = {.start = {}, .end = {}}}));
  EXPECT_EQ(json.at("ops_per_sec"), 0);
  EXPECT_EQ(json.at("reads_per_cold_get"), 0);
  EXPECT_TRUE(json.at("lease_term_s").is_null());
}

TEST(ReportTest, TableShowsUsableHitsOnlyForPrompts) {
  RunResult result = SampleResult();
  EXPECT_THAT(FormatTable({}, result), testing::Not(ContainsRegex("usable")));
  result.measured.pages = 1000;
  result.measured.usable_hits = 600;
  EXPECT_THAT(FormatTable({}, result), ContainsRegex("usable hit ratio +0.6000 .80.00% of the"));
}

TEST(ReportTest, TableEndsWithTheHistogram) {
  const std::string table = FormatTable({}, SampleResult());
  EXPECT_THAT(table, ContainsRegex("throughput +4,000 ops/s"));
  EXPECT_THAT(table, ContainsRegex("< +128ns +75.00% #{30}\n +< +256ns +25.00% #{10}\n$"));
}

}  // namespace
}  // namespace leasekv::bench
