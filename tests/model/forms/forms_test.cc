// Each closed form against the system that it describes, solved as a Markov chain or simulated.

#include <gmock/gmock.h>

#include <algorithm>
#include <array>
#include <numeric>
#include <random>

#include "model/forms/cache_tree.h"
#include "model/forms/exact.h"
#include "model/forms/occupancy.h"
#include "model/forms/read_lease.h"
#include "model/forms/staged.h"
#include "tests/model/forms/markov_chain.h"

namespace leasekv::model {
namespace {

using ::testing::DoubleNear;
using ::testing::Pointwise;
using State = MarkovChain::State;
using Move = MarkovChain::Move;

constexpr double kExact = 1e-10;
constexpr std::array kRates = {0.3, 2.0, 0.05, 1.1, 0.7};  // Out of order on purpose.
constexpr int kKeys = kRates.size();

double Sum(std::span<const double> values) {
  return std::accumulate(values.begin(), values.end(), 0.0);
}

size_t RankOf(const State& cache, int key) {
  return std::find(cache.begin(), cache.end(), key) - cache.begin();
}

void MoveToFront(State& cache, size_t rank, int key) {
  cache.erase(cache.begin() + rank);
  cache.insert(cache.begin(), key);
}

// A cache whose state is its keys in order. `serve` gets the rank of the key, or `capacity`.
MarkovChain CacheChain(size_t capacity, const std::function<void(State&, size_t, int)>& serve) {
  State start(capacity);
  std::iota(start.begin(), start.end(), 0);
  return {start, [&](const State& cache, const Move& move) {
            for (int key = 0; key < kKeys; ++key) {
              State next = cache;
              serve(next, RankOf(cache, key), key);
              move(next, kRates[key]);
            }
          }};
}

void ExpectHits(const Result<KeyHits>& hits, const MarkovChain& chain) {
  ASSERT_TRUE(hits.ok());
  for (int key = 0; key < kKeys; ++key) {
    const auto cached = [key](const State& cache) { return RankOf(cache, key) < cache.size(); };
    EXPECT_NEAR(hits->per_key[key], chain.Mean(cached), kExact) << "key " << key;
  }
}

// Makes `count` Poisson requests, and returns the time of the last.
double Request(std::span<const double> rates, int count,
               const std::function<void(size_t key, double now)>& serve) {
  std::mt19937_64 random(1);
  std::discrete_distribution<size_t> key(rates.begin(), rates.end());
  std::exponential_distribution<double> gap(Sum(rates));
  double now = 0;
  for (int i = 0; i < count; ++i) {
    now += gap(random);
    serve(key(random), now);
  }
  return now;
}

TEST(Kesidis, KruMatchesItsChainForEveryRank) {
  for (size_t capacity = 1; capacity < kKeys; ++capacity) {
    for (size_t k = 1; k <= capacity; ++k) {
      SCOPED_TRACE(StrCat("capacity ", capacity, ", k ", k));
      ExpectHits(Kru(kRates, capacity, k),
                 CacheChain(capacity, [&](State& cache, size_t rank, int key) {
                   MoveToFront(cache, rank < capacity ? rank : k - 1, key);
                 }));
    }
  }
}

TEST(Kesidis, ClimbMatchesItsChain) {
  for (size_t capacity = 1; capacity < kKeys; ++capacity) {
    ExpectHits(Climb(kRates, capacity),
               CacheChain(capacity, [&](State& cache, size_t rank, int key) {
                 if (rank == capacity) {
                   cache.back() = key;
                 } else if (rank > 0) {
                   std::swap(cache[rank], cache[rank - 1]);
                 }
               }));
  }
}

TEST(Kesidis, RandomEvictionMatchesItsChainAndThatOfFifo) {
  const MarkovChain random({0, 1, 2}, [](const State& cache, const Move& move) {
    for (int key = 0; key < kKeys; ++key) {
      for (size_t victim = 0; victim < 3 && RankOf(cache, key) == 3; ++victim) {
        State next = cache;
        next[victim] = key;
        move(next, kRates[key] / 3);
      }
    }
  });
  ExpectHits(RandomEviction(kRates, 3), random);
  ExpectHits(RandomEviction(kRates, 3), CacheChain(3, [](State& cache, size_t rank, int key) {
               if (rank == 3) MoveToFront(cache, 2, key);
             }));
}

TEST(Kesidis, SizedLruMatchesTheChainOfAllRanks) {
  constexpr std::array kSizes = {1.0, 4.0, 9.0, 2.0, 3.0};
  const MarkovChain chain = CacheChain(kKeys, MoveToFront);
  for (const double capacity : {0.5, 3.0, 7.0, 18.0, 19.0}) {
    const Result<KeyHits> hits = SizedLru(kRates, kSizes, capacity);
    ASSERT_TRUE(hits.ok());
    for (int key = 0; key < kKeys; ++key) {
      const auto fits = [&](const State& order) {
        double bytes = 0;
        for (size_t rank = 0; rank <= RankOf(order, key); ++rank) bytes += kSizes[order[rank]];
        return bytes <= capacity;
      };
      EXPECT_NEAR(hits->per_key[key], chain.Mean(fits), kExact) << capacity;
    }
  }
}

// One integrates over age and the other sums over sets.
TEST(Kesidis, LruIsSizedLruWithEqualSizesAtAnySkew) {
  for (const double alpha : {0.0, 1.0, 10.0}) {
    const std::vector<double> rates = ZipfRates(14, alpha);
    const Result<KeyHits> sized = SizedLru(rates, std::vector<double>(14, 1), 11);
    EXPECT_THAT(Lru(rates, 11)->per_key, Pointwise(DoubleNear(kExact), sized->per_key));
  }
}

TEST(Kesidis, LargeCachesHoldTheirCapacity) {
  const std::vector<double> rates = ZipfRates(150, 0.8);
  EXPECT_NEAR(Sum(Lru(rates, 60)->per_key), 60, 1e-8);
  EXPECT_NEAR(Sum(RandomEviction(rates, 60)->per_key), 60, 1e-8);
}

TEST(Kesidis, RandomTreeMatchesItsChain) {
  const std::vector<Leaf> leaves = {{{0.3, 2, 0.5, 1}, 2}, {{1, 0, 3, 0.2}, 1}, {{0, 1, 0, 0}, 1}};
  // The first leaf's two keys, the second's one, and the root's. The third leaf never misses.
  const MarkovChain chain({0, 1, 2, 0}, [&](const State& s, const Move& move) {
    for (int key = 0; key < 4; ++key) {
      if (key != s[0] && key != s[1]) {
        move({key, s[1], s[2], key}, leaves[0].rates[key] / 2);
        move({s[0], key, s[2], key}, leaves[0].rates[key] / 2);
      }
      if (key != s[2] && key != 1) move({s[0], s[1], key, key}, leaves[1].rates[key]);
    }
  });
  const Result<std::vector<double>> root_holds = RandomTree(leaves);
  ASSERT_TRUE(root_holds.ok());
  for (int key = 0; key < 4; ++key) {
    EXPECT_NEAR((*root_holds)[key], chain.Mean([&](const State& s) { return s[3] == key; }),
                kExact);
  }
}

// What requests find in a lease cache.
Occupancy SimulateLeases(std::span<const double> sizes, double capacity, double term) {
  constexpr int kRequests = 200'000;
  std::array<double, kKeys> expiry = {};
  Occupancy seen;
  Request(kRates, kRequests, [&](size_t key, double now) {
    double held = 0;
    for (int i = 0; i < kKeys; ++i) held += expiry[i] > now ? sizes[i] : 0;
    seen.mean += held / kRequests;
    seen.variance += held * held / kRequests;
    if (expiry[key] > now) seen.hit_ratio += 1.0 / kRequests;
    if (expiry[key] > now || held < capacity) expiry[key] = now + term;
  });
  seen.variance -= seen.mean * seen.mean;
  return seen;
}

TEST(Lease, OccupancyAtTheOptimalTermMatchesASimulation) {
  constexpr std::array kSizes = {1.0, 4.0, 2.0, 2.0, 3.0};
  const Popularity keys = ListedPopularity(kRates, kSizes);
  const double term = *OptimalTerm(keys, 6);
  const Occupancy seen = SimulateLeases(kSizes, INFINITY, term);
  EXPECT_NEAR(seen.mean, 6, 0.05);
  EXPECT_NEAR(seen.variance, LeaseOccupancy(keys, term).variance, 0.15);
  EXPECT_NEAR(seen.hit_ratio, LeaseOccupancy(keys, term).hit_ratio, 0.005);
  EXPECT_NEAR(*TermForHitRatio(keys, seen.hit_ratio), term, 0.02 * term);
}

TEST(Lease, FiniteCacheMatchesASimulationOnBothSidesOfTheOptimalTerm) {
  for (const double term : {0.2, 0.8, 3.0}) {
    const Occupancy seen = SimulateLeases(std::vector<double>(kKeys, 1), 2, term);
    const Result<KeyHits> hits = FiniteLease(kRates, 2, term);
    EXPECT_NEAR(hits->hit_ratio, seen.hit_ratio, 0.01) << term;
    EXPECT_NEAR(Sum(hits->per_key), seen.mean, 0.01) << term;
  }
}

TEST(Lease, AnEndlessTermKeepsTheMostPopularKeysAndSharesTies) {
  EXPECT_THAT(FiniteLease(std::array{2.0, 9.0, 1.0, 2.0}, 2, 1e20)->per_key,
              Pointwise(DoubleNear(kExact), {0.5, 1.0, 0.0, 0.5}));
}

TEST(Popularity, BinnedZipfSumsAsItsKeysDo) {
  for (const double alpha : {0.0, 0.99, 3.0}) {
    const Popularity binned = ZipfPopularity(50'001, alpha);
    const Popularity listed = ListedPopularity(ZipfRates(50'001, alpha));
    const double term = *StagedTerm(binned, {4}, 20'000);
    const Occupancy exact = StagedOccupancy(listed, {4}, term);
    EXPECT_NEAR(exact.mean / 20'000, 1, 1e-8);
    EXPECT_NEAR(StagedOccupancy(binned, {4}, term).miss_ratio / exact.miss_ratio, 1, 1e-8);
  }
  EXPECT_LT(ZipfPopularity(100'000'000, 0.99).size(), 4000);
}

TEST(ReadLease, LoadAndDelayMatchASimulatedClient) {
  const ReadLeaseSystem system = {.read_rate = 2,
                                  .write_rate = 0.3,
                                  .sharers = 3,
                                  .term = 1.5,
                                  .propagation = 0.1,
                                  .processing = 0.025,
                                  .clock_uncertainty = 0.2};
  constexpr int kOperations = 200'000;
  double messages = 0;
  double waited = 0;
  double expiry = 0;
  const double seconds =
      Request(std::array{2.0, 0.3}, kOperations, [&](size_t is_write, double now) {
        if (is_write) {
          messages += 1 + 3;
          waited += 0.15 + 0.15 + 2 * 0.025;  // Out, back, and two more answers to take in.
        } else if (now >= expiry) {
          messages += 2;
          waited += 0.3;
          expiry = now + 1.5 - 0.3 - 0.2;
        }
      });
  EXPECT_NEAR(ReadLease(system).load, messages / seconds, 0.03);
  EXPECT_NEAR(ReadLease(system).mean_delay, waited / kOperations, 0.002);
}

TEST(ReadLease, TheBreakEvenTermGivesTheLoadWithoutLeases) {
  ReadLeaseSystem system = {.clients = 7, .read_rate = 2, .write_rate = 0.3, .sharers = 3};
  system.term = ReadLease(system).break_even_term.value_or(0);
  EXPECT_NEAR(ReadLease(system).load, ReadLease(system).load_without, kExact);
}

TEST(Staged, OccupancyMatchesTheChainOfTwoKeys) {
  const MarkovChain chain({0, 0}, [](const State& stages, const Move& move) {
    for (int key = 0; key < 2; ++key) {
      State next = stages;
      next[key] = std::min(stages[key] + 1, 3);
      move(next, kRates[key]);
      next[key] = stages[key] - 1;
      if (stages[key] > 0) move(next, 1 / (0.2 * std::pow(4, next[key])));
    }
  });
  const Occupancy occupancy = StagedOccupancy({{kRates[0], 1, 5}, {kRates[1], 1, 2}}, {3, 4}, 0.2);
  const auto bytes = [](const State& stages) { return 5 * (stages[0] > 0) + 2 * (stages[1] > 0); };
  const double mean = chain.Mean(bytes);
  EXPECT_NEAR(occupancy.mean, mean, kExact);
  EXPECT_NEAR(occupancy.variance,
              chain.Mean([&](const State& s) { return std::pow(bytes(s) - mean, 2); }), kExact);
}

TEST(Staged, BernsteinTermIsSafeForTheExactBinomial) {
  const Popularity keys = {{.rate = 1, .count = 1000, .bytes = 8}};
  const double term = *BernsteinTerm(keys, {2}, 8 * 200, 1e-4);
  const double in = StagedOccupancy(keys, {2}, term).hit_ratio;
  double overflow = 0;
  double exactly = std::pow(1 - in, 1000);
  for (int n = 1; n <= 1000; ++n) {
    exactly *= in / (1 - in) * (1001 - n) / n;
    if (n > 200) overflow += exactly;
  }
  EXPECT_LT(overflow, 1e-4);
  EXPECT_GT(overflow, 1e-6);
}

// A few hot keys make the bound rise, and then fall again as they become certain.
TEST(Staged, BernsteinTermIsTheLongestWhenTheBoundIsNotMonotonic) {
  const Popularity keys = {{.rate = 1, .count = 100}, {.rate = 1e-9, .count = 1000}};
  const auto bound = [&](double term) {
    return BernsteinBound(StagedOccupancy(keys, {}, term), 116);
  };
  const double term = *BernsteinTerm(keys, {}, 116, 1e-9);
  ASSERT_GT(bound(20), 1e-9);
  EXPECT_GT(term, 20);
  EXPECT_NEAR(bound(term), 1e-9, 1e-15);
}

// A bursty source feeds an edge cache. The root gets 60% of its misses, and a Poisson source.
TEST(CacheTree, MergingSplittingAndPhaseTypeTimersMatchTheChainOfTheWholeTree) {
  const Timer short_or_long = {{0.25, 0.75}, {{-4, 0}, {0, -0.5}}};
  const Result<std::vector<CacheFlow>> flows = SolveCacheTree({
      .sources = {{"bursts", {{{-3.5, 0.2}, {0.1, -0.3}}, {{3, 0.3}, {0, 0.2}}}},
                  {"steady", ArrivalProcess::Poisson(0.4)}},
      .caches = {{"edge", {{"bursts"}}, {Timer::Erlang(0.5, 2)}},
                 {"root", {{"edge", 0.6}, {"steady"}}, {short_or_long, Timer::Erlang(3)}}},
  });
  ASSERT_TRUE(flows.ok()) << flows.status().message();

  enum { kCalm, kEdge, kRoot };                // The parts of a state.
  enum { kOut, kShort, kLong, kSecondStage };  // The root's phases. The edge counts down from 2.
  const MarkovChain chain({0, 0, kOut}, [](const State& s, const Move& move) {
    const auto start_first_stage = [&](int calm, int edge, double rate) {
      move({calm, edge, kShort}, 0.25 * rate);
      move({calm, edge, kLong}, 0.75 * rate);
    };
    const auto ask_root = [&](int calm, int edge, double rate) {
      s[kRoot] == kOut ? start_first_stage(calm, edge, rate)
                       : move({calm, edge, kSecondStage}, rate);
    };
    const auto ask_edge = [&](int calm, double rate) {
      if (s[kEdge] == 0) ask_root(calm, 2, 0.6 * rate);
      move({calm, 2, s[kRoot]}, s[kEdge] == 0 ? 0.4 * rate : rate);
    };
    ask_edge(s[kCalm], s[kCalm] ? 0.2 : 3);
    if (!s[kCalm]) ask_edge(1, 0.3);
    move({1 - s[kCalm], s[kEdge], s[kRoot]}, s[kCalm] ? 0.1 : 0.2);
    ask_root(s[kCalm], s[kEdge], 0.4);
    if (s[kEdge] > 0) move({s[kCalm], s[kEdge] - 1, s[kRoot]}, 4);
    if (s[kRoot] == kShort) move({s[kCalm], s[kEdge], kOut}, 4);
    if (s[kRoot] == kLong) move({s[kCalm], s[kEdge], kOut}, 0.5);
    if (s[kRoot] == kSecondStage) start_first_stage(s[kCalm], s[kEdge], 1 / 3.0);
  });
  const auto edge_misses = [](const State& s) { return s[kEdge] > 0 ? 0 : s[kCalm] ? 0.2 : 3.3; };
  const auto root_misses = [&](const State& s) {
    return s[kRoot] == kOut ? 0.6 * edge_misses(s) + 0.4 : 0;
  };
  const CacheFlow& root = flows->back();
  EXPECT_NEAR(flows->front().miss_rate, chain.Mean(edge_misses), kExact);
  EXPECT_NEAR(root.request_rate, 0.6 * chain.Mean(edge_misses) + 0.4, kExact);
  EXPECT_NEAR(root.miss_rate, chain.Mean(root_misses), kExact);
  EXPECT_NEAR(root.occupancy, chain.Mean([](const State& s) { return s[kRoot] != kOut; }), kExact);
}

TEST(CacheTree, ShownMissesCanStandInForTheCache) {
  CacheTree line = CacheLine(0.7, {StagedTimers({2}, 0.5), StagedTimers({3}, 1)});
  line.caches[0].show_misses = true;
  const std::vector<CacheFlow> whole = *SolveCacheTree(line);
  const Result<std::vector<CacheFlow>> half =
      SolveCacheTree({{{line.caches[0].name, whole[0].misses}}, {line.caches[1]}});
  ASSERT_TRUE(half.ok()) << half.status().message();
  EXPECT_NEAR(half->front().miss_rate, whole[1].miss_rate, kExact);
}

TEST(CacheTree, ATinyMissRateKeepsItsDigits) {
  const double exact = StagedOccupancy({{.rate = 1}}, {12}, 2).miss_ratio;
  ASSERT_LT(exact, 1e-60);
  const Result<std::vector<CacheFlow>> flows =
      SolveCacheTree(CacheLine(1, {StagedTimers({12}, 2)}));
  EXPECT_NEAR(flows->front().miss_rate / exact, 1, kExact);
}

}  // namespace
}  // namespace leasekv::model
