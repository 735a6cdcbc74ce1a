#include <algorithm>
#include <cmath>
#include <map>

#include "common/zipf.h"
#include "model/caches/catalog.h"
#include "model/caches/footprint.h"
#include "model/caches/replay.h"
#include "tests/support/matchers.h"

namespace leasekv::model {
namespace {

using Requests = std::vector<Request>;

// A key keeps its size, which is from 1 to `max_size`.
Requests ZipfRequests(uint64_t records, double alpha, size_t count, uint32_t max_size = 1) {
  const Zipf zipf(records, alpha);
  Random random(7);
  Requests requests(count);
  for (Request& request : requests) {
    request.key = zipf.Draw(random);
    request.size = 1 + Random(request.key).Below(max_size);
  }
  return requests;
}

// '+' for each hit and '-' for each miss.
std::string Outcomes(const std::string& policy, uint64_t capacity, const Requests& requests) {
  const auto cache = Must(MakeCache(policy, {capacity, Capacity::Unit::kBytes}));
  std::string outcomes;
  for (const Request& request : requests) outcomes += cache->Serve({&request, 1}) == 0 ? '+' : '-';
  return outcomes;
}

// Each letter is a key.
std::string Outcomes(const std::string& policy, uint64_t capacity, std::string_view letters) {
  Requests requests;
  for (const char letter : letters) requests.push_back({static_cast<uint64_t>(letter)});
  return Outcomes(policy, capacity, requests);
}

double MissRatio(Cache& cache, const Requests& requests) {
  return static_cast<double>(cache.Serve(requests)) / static_cast<double>(requests.size());
}

uint64_t TotalSize(const Requests& records) {
  uint64_t total = 0;
  for (const Request& record : records) total += record.size;
  return total;
}

size_t Find(const Requests& records, uint64_t key, size_t from = 0) {
  while (from < records.size() && records[from].key != key) ++from;
  return from;
}

// A cache as a plain list, with rank 0 at the front.
struct NaiveRule {
  size_t steps_up_on_hit = 0;
  bool enters_at_front = true;
  std::function<size_t(const Requests& held, size_t now)> victim;
};

std::string NaiveOutcomes(const NaiveRule& rule, uint64_t capacity, const Requests& requests) {
  Requests held;
  std::string outcomes;
  for (const Request& request : requests) {
    const size_t rank = Find(held, request.key);
    outcomes += rank < held.size() ? '+' : '-';
    if (rank < held.size()) {
      const auto place = held.begin() + rank;
      std::rotate(place - std::min(rank, rule.steps_up_on_hit), place, place + 1);
    } else if (request.size <= capacity) {
      while (TotalSize(held) + request.size > capacity) {
        held.erase(held.begin() + std::min(rule.victim(held, outcomes.size()), held.size() - 1));
      }
      held.insert(rule.enters_at_front ? held.begin() : held.end(), request);
    }
  }
  return outcomes;
}

// Capacities and largest sizes. The last has records that do not fit.
constexpr std::pair<uint64_t, uint32_t> kShapes[] = {{1, 1}, {3, 1}, {40, 1}, {300, 30}, {50, 70}};

TEST(Caches, MatchAPlainList) {
  constexpr size_t kAll = SIZE_MAX;
  const auto rank = [](size_t k) { return [k](const Requests&, size_t) { return k; }; };
  for (const auto& [capacity, max_size] : kShapes) {
    const Requests requests = ZipfRequests(150, 0.7, 3000, max_size);
    const auto furthest = [&](const Requests& held, size_t now) {
      std::vector<size_t> next;
      for (const Request& record : held) next.push_back(Find(requests, record.key, now));
      return std::max_element(next.begin(), next.end()) - next.begin();
    };
    const std::pair<std::string, NaiveRule> rules[] = {
        {"lru", {kAll, true, rank(kAll)}}, {"fifo", {0, true, rank(kAll)}},
        {"mru", {kAll, true, rank(0)}},    {"kru:7", {kAll, true, rank(6)}},
        {"climb", {1, false, rank(kAll)}}, {"krp:5", {5, false, rank(kAll)}},
        {"belady", {0, true, furthest}},
    };
    for (const auto& [policy, rule] : rules) {
      EXPECT_EQ(Outcomes(policy, capacity, requests), NaiveOutcomes(rule, capacity, requests))
          << policy << " at " << capacity;
    }
  }
}

TEST(Caches, StrictLeaseMatchesItsDefinition) {
  for (const auto& [capacity, max_size] : kShapes) {
    const Requests requests = ZipfRequests(150, 0.7, 2000, max_size);
    for (const size_t term : {1, 30, 400}) {
      std::map<uint64_t, size_t> granted;
      std::string expected;
      for (size_t now = 0; now < requests.size(); ++now) {
        std::erase_if(granted, [&](const auto& lease) { return lease.second + term < now; });
        uint64_t used = requests[now].size;
        for (const auto& [key, time] : granted) used += requests[time].size;
        const bool valid = granted.contains(requests[now].key);
        if (valid || used <= capacity) granted[requests[now].key] = now;
        expected += valid ? '+' : '-';
      }
      EXPECT_EQ(Outcomes(StrCat("lease-strict:", term), capacity, requests), expected);
    }
  }
}

TEST(Caches, SieveSparesVisitedRecordsAndKeepsItsHand) {
  // The hand clears a and takes b, then goes on to c and d rather than back to a.
  EXPECT_EQ(Outcomes("sieve", 3, "abcadefad"), "---+---+-");
}

TEST(Caches, S3FifoPromotesAfterTwoHitsOrFromItsGhosts) {
  // A scan follows. The key a was hit twice and b once; b then returns as a ghost, and stays.
  EXPECT_EQ(Outcomes("s3fifo", 10, "aaabbcdefghijkabABCDEFGHIJKLabk"),
            "-++-+---------+-------------++-");
}

TEST(Caches, ArcResistsAScanAndLearnsFromItsGhosts) {
  EXPECT_EQ(Outcomes("arc", 4, "aabbcdefghab"), "-+-+------++");
  // The ghosts c and d raise the recent list's target, so the frequent a makes way.
  EXPECT_EQ(Outcomes("arc", 4, "aabbcdecdea"), "-+-+-----+-");
}

TEST(Caches, RandomEvictionHasTheProductForm) {
  // With rates 1, 1/2 and 1/3, the pair without key i is held in proportion to 1 / rate i.
  const double expected = 3 / ((1 + 2 + 3) * (1 + 1 / 2.0 + 1 / 3.0));
  const Requests requests = ZipfRequests(3, 1, 200'000);
  EXPECT_NEAR(MissRatio(*Must(MakeCache("random", {2})), requests), expected, 0.004);
  EXPECT_NE(Must(MakeCache("random", {2}, 1))->Serve(requests),
            Must(MakeCache("random", {2}, 2))->Serve(requests));
}

TEST(Caches, StagedTimersHaveTheClosedForm) {
  constexpr int kRecords = 2000;
  constexpr double kTerm = 200;
  const Requests requests = ZipfRequests(kRecords, 1, 1'000'000);
  double harmonic = 0;
  for (int i = 1; i <= kRecords; ++i) harmonic += 1.0 / i;
  for (const int stages : {1, 3}) {
    double occupancy = 0;
    double miss_ratio = 0;
    for (int i = 1; i <= kRecords; ++i) {
      const double rate = 1 / (i * harmonic);
      double weight = 1;
      double weights = 1;
      for (int j = 0; j < stages; ++j) weights += weight *= rate * kTerm * std::pow(10, j);
      occupancy += 1 - 1 / weights;
      miss_ratio += rate / weights;
    }
    const auto fixed = Must(MakeCache(StrCat("rk:", stages, ":200"), {1}));
    EXPECT_NEAR(MissRatio(*fixed, requests), miss_ratio, 0.005);
    const auto solved = Must(MakeCache(StrCat("rk:", stages), {uint64_t(std::lround(occupancy))}));
    EXPECT_NEAR(MissRatio(*solved, requests), miss_ratio, 0.012);
    EXPECT_NEAR(*solved->State().term / kTerm, 1, 0.25);
  }
}

TEST(Caches, StayWithinCapacityAndMissOnlyOnceWhenAllFits) {
  Requests requests = ZipfRequests(3000, 0.6, 10'000, 100);
  std::map<uint64_t, uint32_t> sizes;
  for (const Request& request : requests) sizes[request.key] = request.size;
  for (const char* policy : {"lru", "fifo", "random", "mru", "kru:3", "climb", "krp:3", "s3fifo",
                             "sieve", "arc", "belady", "lease-strict:1e9"}) {
    SCOPED_TRACE(policy);
    EXPECT_EQ(Must(MakeCache(policy, {1 << 20, Capacity::Unit::kBytes}))->Serve(requests),
              sizes.size());
    for (const uint64_t capacity : {1, 60, 5000}) {
      const auto cache = Must(MakeCache(policy, {capacity, Capacity::Unit::kBytes}));
      uint64_t peak = 0;
      Random random(1);
      for (Request request : requests) {
        request.size += random.Below(2) * random.Below(50);  // Sizes change between requests.
        cache->Serve({&request, 1});
        peak = std::max(peak, cache->State().used);
      }
      EXPECT_LE(peak, capacity);
      EXPECT_GE(peak, capacity * 9 / 10);
    }
  }
}

TEST(Footprint, FindsTheWindowThatHoldsTheCapacity) {
  const Requests requests = ZipfRequests(300, 0.8, 1500, 20);
  Footprint footprint;
  footprint.Add(requests);
  for (const size_t term : {10, 100, 701}) {
    uint64_t total = 0;
    for (size_t start = 0; start + term <= requests.size(); ++start) {
      std::vector<bool> seen(300);
      for (const Request& request : std::span(requests).subspan(start, term)) {
        total += seen[request.key] ? 0 : request.size;
        seen[request.key] = true;
      }
    }
    const uint64_t mean = total / (requests.size() - term + 1);
    EXPECT_NEAR(*footprint.OptimalTerm(mean) / term, 1, 0.015);
  }
  EXPECT_FALSE(footprint.OptimalTerm(300 * 20));
}

TEST(Replay, CountsRecordsAndBytesInOnePass) {
  Replay replay(1);
  ASSERT_OK(replay.Add("lru", Must(ParseCapacity("2"))));
  ASSERT_OK(replay.Add("lru", Must(ParseCapacity("150B"))));
  replay.Serve(Requests{{1, 100}, {2, 100}, {1, 100}});
  EXPECT_EQ(replay.runs()[0].misses, 2);
  EXPECT_EQ(replay.runs()[1].misses, 3);
}

TEST(Catalog, ExplainsBadNames) {
  const std::pair<const char*, const char*> cases[] = {
      {"seive", "did you mean sieve"},  {"kru", "as kru:K"},    {"lru:2", "as lru"},
      {"kru:0", "whole number"},        {"krp:1.5", "'1.5'"},   {"rk:99", "from 1 to 12"},
      {"lease-strict:nan", "positive"}, {"", "unknown policy"},
  };
  for (const auto& [policy, message] : cases) {
    EXPECT_THAT(MakeCache(policy, {10}).status(), Is(Code::kInvalidArgument, message));
  }
  EXPECT_OK(MakeCache("S3-FIFO", {10}).status());
  for (const char* text : {"0", "-1", "1.5", "0MiB", "lots", ""}) {
    EXPECT_THAT(ParseCapacity(text).status(), Is(Code::kInvalidArgument, "not a capacity"));
  }
}

}  // namespace
}  // namespace leasekv::model
