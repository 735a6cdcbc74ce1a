#include "bench/runner.h"

#include <gmock/gmock.h>

#include <mutex>
#include <nlohmann/json.hpp>
#include <sstream>

#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv::bench {
namespace {

using testing::HasSubstr;

// Each reading takes a microsecond, so that polling ends.
class TickingClock final : public Clock {
 public:
  Instant Now() override { return Instant(Duration(ns_ += 1000)); }
  void SleepFor(Duration duration) override { ns_ += duration.count(); }

 private:
  std::atomic<int64_t> ns_ = 0;
};

struct FakeStore {
  std::mutex mutex;
  std::map<std::string, std::string, std::less<>> records;
  std::vector<std::string> keys_read;
  uint64_t sets = 0;
  uint64_t deletes = 0;
  Duration last_ttl = 0ns;
  uint64_t batches = 0;
  std::map<int, int> page_before;  // For each page that was set. 0 is none.
  std::function<Status()> before_call = [] { return Status(); };
};

class FakeTarget final : public Target {
 public:
  explicit FakeTarget(FakeStore& store) : store_(store) {}

  Status Get(std::string_view key, std::string* value) override {
    const std::lock_guard lock(store_.mutex);
    ++gets_;
    if (!key.starts_with("user")) return Status(Code::kNotFound);
    store_.keys_read.emplace_back(key);
    LEASEKV_RETURN_IF_ERROR(store_.before_call());
    const auto record = store_.records.find(key);
    if (record == store_.records.end()) return Status(Code::kNotFound);
    *value = record->second;
    return {};
  }

  Status Set(std::string_view key, std::string_view value, Duration ttl) override {
    const std::lock_guard lock(store_.mutex);
    ++store_.sets;
    store_.last_ttl = ttl;
    LEASEKV_RETURN_IF_ERROR(store_.before_call());
    store_.records[std::string(key)] = value;
    return {};
  }

  Status Apply(Edit edit, std::string_view key, std::string_view /*value*/,
               Duration /*ttl*/) override {
    const std::lock_guard lock(store_.mutex);
    EXPECT_EQ(edit, Edit::kDelete);
    ++store_.deletes;
    store_.records.erase(std::string(key));
    return {};
  }

  void GetBatch(std::span<const std::string_view> keys, std::vector<GetResult>* results) override {
    results->resize(keys.size());
    for (size_t i = 0; i < keys.size(); ++i)
      (*results)[i].status = Get(keys[i], &(*results)[i].value);
    const std::lock_guard lock(store_.mutex);
    ++store_.batches;
  }

  void SetBatch(std::span<const KeyValue> items, Duration ttl,
                std::vector<Status>* results) override {
    results->clear();
    for (const KeyValue& item : items) results->push_back(Set(item.key, item.value, ttl));
  }

  Status SetPage(std::string_view key, std::string_view value, Duration ttl,
                 std::string_view after) override {
    const auto number = [](std::string_view name) {
      return name.empty() ? 0 : std::stoi(std::string(name.substr(4)));
    };
    LEASEKV_RETURN_IF_ERROR(Set(key, value, ttl));
    const std::lock_guard lock(store_.mutex);
    store_.page_before[number(key)] = number(after);
    return {};
  }

  void SetPages(std::span<const KeyValue> pages, Duration ttl, std::string_view after,
                std::vector<Status>* results) override {
    results->clear();
    for (const KeyValue& page : pages) {
      results->push_back(SetPage(page.key, page.value, ttl, std::exchange(after, page.key)));
    }
  }

  std::string_view transport() const override { return "fake"; }
  Counters counters() const override { return {.gets = gets_}; }

 private:
  FakeStore& store_;
  uint64_t gets_ = 0;
};

class RunnerTest : public testing::Test {
 protected:
  RunnerTest() { Use('c'); }

  void Use(char letter) {
    const uint64_t depth = workload.depth;
    workload = *CoreWorkload(letter);
    workload.depth = depth;
    workload.records = 100;
    workload.operations = 10'000;
    workload.value_bytes = 40;
    workload.verify = true;
  }

  RunResult RunBench() {
    store.keys_read.clear();
    store.sets = store.batches = 0;
    const auto open = [&] { return std::make_unique<FakeTarget>(store); };
    return *RunWorkload(workload, options, open, clock, log);
  }

  Workload workload;
  RunOptions options;
  FakeStore store;
  TickingClock clock;
  std::ostringstream log;
};

class RunnerAtDepthTest : public RunnerTest, public testing::WithParamInterface<uint64_t> {
 protected:
  RunnerAtDepthTest() { workload.depth = GetParam(); }
};
INSTANTIATE_TEST_SUITE_P(Depths, RunnerAtDepthTest, testing::Values(1, 7, 300));

TEST_P(RunnerAtDepthTest, CoreWorkloadsHaveTheirMix) {
  for (const auto& [letter, gets, sets] : {std::tuple('a', 5000, 5000),
                                           {'b', 9500, 500},
                                           {'c', 10'000, 0},
                                           {'d', 9500, 500},
                                           {'f', 10'000, 5000}}) {
    SCOPED_TRACE(letter);
    Use(letter);
    workload.threads = 3;
    store.records.clear();
    const RunResult result = RunBench();
    const uint64_t writes = store.sets - workload.records;
    EXPECT_NEAR(result.measured.hits, gets, 0.03 * gets);
    EXPECT_NEAR(writes, sets, 3 * std::sqrt(sets));
    EXPECT_EQ(store.records.size(), workload.records + (letter == 'd' ? writes : 0));
    EXPECT_EQ(result.measured.latency_ns.count(), 10'000);
    EXPECT_EQ(result.measured.misses, 0);
    EXPECT_EQ(result.errors, 0) << log.str();
    EXPECT_EQ(store.batches > 0, workload.depth > 1);
  }
}

TEST_P(RunnerAtDepthTest, AMissIsFollowedByASet) {
  options.load = false;
  const RunResult result = RunBench();
  EXPECT_GE(result.measured.misses, workload.records);
  EXPECT_EQ(store.sets, result.measured.misses);
  EXPECT_EQ(result.errors, 0);
  EXPECT_EQ(RunBench().measured.misses, 0);
}

TEST_P(RunnerAtDepthTest, AWorkloadMayDeleteGiveTtlsAndLeaveMissesUnfilled) {
  workload.mix = {.read = 0.9, .remove = 0.1};
  workload.ttl = 7s;
  workload.fill_misses = false;
  const RunResult result = RunBench();
  EXPECT_NEAR(store.deletes, 1000, 100);
  EXPECT_EQ(result.measured.hits + result.measured.misses + store.deletes, 10'000);
  EXPECT_GT(result.measured.misses, result.measured.hits);
  EXPECT_EQ(store.sets, workload.records);
  EXPECT_EQ(store.last_ttl, 7s);
  EXPECT_EQ(result.measured.latency_ns.count(), 10'000);
}

TEST_P(RunnerAtDepthTest, VerifyCountsEachWrongValue) {
  RunBench();
  options.load = false;
  const auto first = store.records.begin();
  const auto second = std::next(first);
  first->second.back() ^= 1;
  second->second.clear();
  const RunResult result = RunBench();
  const auto reads_of = [&](const std::string& key) {
    return std::count(store.keys_read.begin(), store.keys_read.end(), key);
  };
  EXPECT_EQ(result.errors, reads_of(first->first) + reads_of(second->first));
  EXPECT_THAT(log.str(), HasSubstr("wrong value"));
  const std::string printed = log.str();
  EXPECT_EQ(std::count(printed.begin(), printed.end(), '\n'), Failures::kMaxPrinted + 1);

  workload.verify = false;
  EXPECT_EQ(RunBench().errors, 0);
}

TEST_P(RunnerAtDepthTest, RefusedCallsAreCountedAndTheRunGoesOn) {
  Use('a');
  store.before_call = [] { return Status(Code::kNoRoom); };
  const RunResult result = RunBench();
  EXPECT_EQ(result.errors, workload.records + workload.operations);
  EXPECT_FALSE(result.stopped_early);
}

TEST_P(RunnerAtDepthTest, ALostServerEndsTheRun) {
  workload.threads = 2;
  workload.operations = kUnlimited;
  store.before_call = [calls = 0]() mutable {
    return ++calls < 500 ? Status() : Status(Code::kDeadlineExceeded, "no answer");
  };
  const RunResult result = RunBench();
  EXPECT_TRUE(result.stopped_early);
  EXPECT_GE(result.errors, 1);
  EXPECT_LE(result.errors, workload.threads * workload.depth);
  EXPECT_THAT(log.str(), HasSubstr("lost the server"));
}

class PromptRunnerTest : public RunnerAtDepthTest {
 protected:
  RunResult Replay(const std::vector<std::vector<int>>& prompts) {
    std::string lines;
    for (const auto& ids : prompts) lines += nlohmann::json{{"hash_ids", ids}}.dump() + "\n";
    TraceSource trace(Must(model::OpenTrace(TempFile(lines).path(), {})), {}, clock);
    options.trace = &trace;
    options.load = false;
    workload.operations = kUnlimited;
    return RunBench();
  }
};
INSTANTIATE_TEST_SUITE_P(Depths, PromptRunnerTest, testing::Values(1, 2, 300));

TEST_P(PromptRunnerTest, APageIsSetAfterThePageBeforeIt) {
  Replay({{1, 2}, {1, 3, 4, 2, 5}, {6}});
  EXPECT_EQ(store.page_before,
            (std::map<int, int>{{1, 0}, {2, 1}, {3, 1}, {4, 3}, {5, 2}, {6, 0}}));
}

TEST_P(PromptRunnerTest, ThreadsAndTheWarmUpKeepChainsWhole) {
  std::vector<std::vector<int>> prompts(20);
  std::map<int, int> expected;
  for (int page = 1; page <= 14'000; ++page) {
    std::vector<int>& prompt = prompts[(page - 1) / 700];
    expected[page] = prompt.empty() ? 0 : prompt.back();
    prompt.push_back(page);
  }
  workload.threads = 3;
  options.warmup_operations = 1000;
  EXPECT_EQ(Replay(prompts).measured.pages, 13'000);
  EXPECT_EQ(store.page_before, expected);
}

TEST_F(RunnerTest, CountersCoverOnlyTheTimedPhase) {
  workload.threads = 2;
  options.preread = true;
  options.warmup_operations = 33;
  const RunResult result = RunBench();
  ASSERT_EQ(store.keys_read.size(), 2 * 100 + 33 + 10'000);
  for (const auto& record : store.records) {
    EXPECT_EQ(std::count(store.keys_read.begin(), store.keys_read.begin() + 200, record.first), 2);
  }
  EXPECT_EQ(result.counters.gets, 10'000);
  EXPECT_EQ(result.measured.hits, 10'000);
}

TEST_F(RunnerTest, AWarmUpMayLastATime) {
  workload.warmup_time = 5ms;
  EXPECT_EQ(RunBench().measured.hits, 10'000);
  EXPECT_NEAR(store.keys_read.size(), 15'000, 50);  // One clock reading each.
}

TEST_F(RunnerTest, TheSeedDecidesTheOperations) {
  RunBench();
  const std::vector<std::string> first = store.keys_read;
  RunBench();
  EXPECT_EQ(store.keys_read, first);
  ++options.seed;
  RunBench();
  EXPECT_NE(store.keys_read, first);
}

TEST_F(RunnerTest, DurationEndsTheRun) {
  workload.operations = kUnlimited;
  workload.duration = 5ms;
  const Measurements measured = RunBench().measured;
  EXPECT_NEAR(Seconds(measured.end - measured.start), 0.005, 1e-5);
  EXPECT_NEAR(measured.latency_ns.count(), 5000, 50);  // One clock reading each.
}

TEST_F(RunnerTest, OpenLoopChargesAStallToTheOperationsQueuedBehindIt) {
  workload.operations = 1000;
  RunBench();
  options.load = false;
  store.before_call = [&] {
    if (store.keys_read.size() == 10) clock.SleepFor(100ms);
    return Status();
  };
  EXPECT_LT(RunBench().measured.latency_ns.Quantile(0.95), 10'000);

  workload.rate = 1000;
  const Measurements measured = RunBench().measured;
  EXPECT_NEAR(Seconds(measured.end - measured.start), 1, 0.01);
  EXPECT_LT(measured.latency_ns.Quantile(0.5), 10'000);
  EXPECT_NEAR(measured.latency_ns.Quantile(0.95), 50e6, 2e6);
}

}  // namespace
}  // namespace leasekv::bench
