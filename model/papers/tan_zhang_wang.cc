#include <algorithm>
#include <cmath>
#include <random>
#include <span>

#include "common/number_text.h"
#include "model/caches/catalog.h"
#include "model/forms/exact.h"
#include "model/forms/occupancy.h"
#include "model/papers/report.h"

namespace leasekv::model {
namespace {

// The cache on which the terms are compared.
constexpr size_t kKeys = 1000;
constexpr size_t kCapacity = 100;
constexpr size_t kRequests = 200'000;
constexpr size_t kRequestsPerMove = 5000;

// The miss ratio of a cache that always holds the first `capacity` keys. The rates must sum to 1.
double StaticMissRatio(const Popularity& popularity, double capacity) {
  double misses = 0;
  for (const KeyGroup& group : popularity) {
    const double held = std::min(group.count, capacity);
    capacity -= held;
    misses += (group.count - held) * group.rate;
  }
  return misses;
}

Status CheckLimits(Report& report) {
  constexpr uint64_t kEndlessKeys = 1'000'000'000'000'000'000;
  constexpr double kLargeCache = 10'000;
  constexpr double kEta = 2;
  report.Paragraph(
      "The limits for a large cache, against sums over 10^18 keys with room for 10,000. LRU is "
      "taken at its characteristic time, and agreement means within 1%.");
  for (const double alpha : {1.2, 1.5, 2.0}) {
    const Popularity keys = ZipfPopularity(kEndlessKeys, alpha);
    LEASEKV_ASSIGN_OR_RETURN(const double optimal, OptimalTerm(keys, kLargeCache));
    LEASEKV_ASSIGN_OR_RETURN(const double shorter, OptimalTerm(keys, kLargeCache / kEta));
    const double lru = LeaseOccupancy(keys, optimal).miss_ratio;
    const auto compare = [&](std::string_view what, double limit, double sum) {
      report.Claim(StrCat(what, ", alpha ", Decimal(alpha)), std::abs(sum / limit - 1) <= 0.01,
                   StrCat("formula ", Fixed(limit, 4), ", sum ", Fixed(sum, 4)));
    };
    compare("misses of LRU over static", LruOverStatic(alpha),
            lru / StaticMissRatio(keys, kLargeCache));
    compare("misses at eta = 2 over LRU", ShortTermOverLru(alpha, kEta),
            LeaseOccupancy(keys, shorter).miss_ratio / lru);
  }
  return {};
}

// Popularity shifts at intervals: each time, kCapacity other keys become the most popular.
std::vector<Request> MovingRequests(std::span<const double> rates) {
  std::mt19937_64 random(1);
  std::discrete_distribution<size_t> rank(rates.begin(), rates.end());
  std::vector<Request> requests(kRequests);
  for (size_t now = 0; now < kRequests; ++now) {
    requests[now].key = (rank(random) + now / kRequestsPerMove * kCapacity) % kKeys;
  }
  return requests;
}

Result<double> MissRatio(std::string_view policy, std::span<const Request> requests) {
  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<Cache> cache, MakeCache(policy, {kCapacity}));
  return Ratio(cache->Serve(requests), requests.size());
}

Status CheckEightKeys(Report& report) {
  const std::vector<double> rates = {1, 1 / 2., 1 / 3., 1 / 4., 1 / 5., 1 / 6., 1 / 7., 1 / 8.};
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits lease, FiniteLease(rates, 3, 12));
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits lru, Lru(rates, 3));
  report.Paragraph(StrCat("A small case, exactly: 8 keys at rates 1/i with room for 3 hit ",
                          Fixed(lease.hit_ratio, 3), " of the time at T = 12, and ",
                          Fixed(lru.hit_ratio, 3), " under LRU."));
  return {};
}

Status CheckTerms(Report& report) {
  const std::vector<double> rates = ZipfRates(kKeys, 1.2);
  const std::vector<Request> moving = MovingRequests(rates);
  LEASEKV_ASSIGN_OR_RETURN(const double optimal, OptimalTerm(ListedPopularity(rates), kCapacity));
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits lru, Lru(rates, kCapacity));
  const double steady_lru = 1 - lru.hit_ratio;
  LEASEKV_ASSIGN_OR_RETURN(const double moving_lru, MissRatio("lru", moving));

  Chart chart = {
      .title = "Tan, Zhang and Wang: a long term wins only while popularity stands still",
      .x = {"term T (requests)", true},
      .y = {"miss ratio"},
      .series = {{"lease, steady"}, {"lease, moving"}, {"LRU, steady"}, {"LRU, moving"}},
      .mark = Mark{StrCat("T* = ", Fixed(optimal, 0)), optimal}};
  std::vector<std::vector<std::string>> table = {
      {"T/T*", "steady", "over LRU", "moving", "over LRU"}};
  struct OverLru {
    double steady = 0;
    double moving = 0;
  } at_optimal, at_longest;
  for (int doublings = -3; doublings <= 5; ++doublings) {
    const double term = std::ldexp(optimal, doublings);
    LEASEKV_ASSIGN_OR_RETURN(const KeyHits lease, FiniteLease(rates, kCapacity, term));
    const double steady = 1 - lease.hit_ratio;
    LEASEKV_ASSIGN_OR_RETURN(const double moved,
                             MissRatio(StrCat("lease-strict:", std::lround(term)), moving));
    at_longest = {steady / steady_lru, moved / moving_lru};
    if (doublings == 0) at_optimal = at_longest;
    table.push_back({Decimal(term / optimal), Fixed(steady, 3), Fixed(at_longest.steady, 2),
                     Fixed(moved, 3), Fixed(at_longest.moving, 2)});
    size_t line = 0;
    for (const double y : {steady, moved, steady_lru, moving_lru}) {
      chart.series[line++].points.push_back({term, y});
    }
  }
  report.Draw(std::move(chart));

  report.Paragraph(
      StrCat("Miss ratios of ", kKeys, " keys with alpha 1.2 and room for ", kCapacity,
             ". Steady traffic is solved exactly. Moving traffic, in which other keys ",
             "take the top ranks every ", kRequestsPerMove,
             " requests, is simulated. Agreement with LRU means within 5%."));
  report.Table(table);
  const auto like_lru = [&](std::string_view what, double ratio) {
    report.Claim(what, std::abs(ratio - 1) <= 0.05,
                 StrCat("in steady traffic it misses ", Fixed(ratio, 2), " times as often"));
  };
  like_lru("at T* the lease cache misses as often as LRU", at_optimal.steady);
  like_lru("above T* the ratio to LRU tends to 1", at_longest.steady);
  report.Claim("a long term adapts slowly", at_longest.moving > at_optimal.moving,
               StrCat("in moving traffic the longest term misses ",
                      Fixed(at_longest.moving / at_optimal.moving, 2), " times as often as T*"));
  return {};
}

}  // namespace

Status ReproduceTanZhangWang(Report& report) {
  report.BeginPaper("Tan, Zhang and Wang", "Miss behavior for caching with lease");
  LEASEKV_RETURN_IF_ERROR(CheckLimits(report));
  LEASEKV_RETURN_IF_ERROR(CheckTerms(report));
  return CheckEightKeys(report);
}

}  // namespace leasekv::model
