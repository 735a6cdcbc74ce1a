#include <algorithm>
#include <array>
#include <cmath>
#include <random>

#include "common/number_text.h"
#include "model/caches/catalog.h"
#include "model/forms/exact.h"
#include "model/papers/report.h"

namespace leasekv::model {
namespace {

constexpr size_t kKeys = 12;
constexpr size_t kCapacity = 6;
constexpr size_t kRequests = 400'000;

// With D > 0 there is no closed form, and a simulation's last digits are noise.
constexpr double kSimulationTolerance = 0.01;

struct PrintedRow {
  int delay = 0;
  int decimals = 0;
  std::array<double, kCapacity> hit_ratios;  // For each k.
};

constexpr std::array<PrintedRow, 3> kTable1 = {{
    {0, 2, {0.52, 0.54, 0.56, 0.58, 0.60, 0.62}},
    {1, 4, {0.4578, 0.4213, 0.4014, 0.4026, 0.4187, 0.4423}},
    {2, 2, {0.45, 0.40, 0.35, 0.31, 0.29, 0.29}},
}};

// Each key's requests are `delay` plus an exponential time apart.
std::vector<Request> DelayedRequests(std::span<const double> rates, double delay) {
  std::mt19937_64 random(1);
  std::exponential_distribution<double> exponential;
  std::vector<double> next(kKeys);
  for (size_t key = 0; key < kKeys; ++key) next[key] = exponential(random) / rates[key];
  std::vector<Request> requests(kRequests);
  for (Request& request : requests) {
    const size_t key = request.key = std::min_element(next.begin(), next.end()) - next.begin();
    next[key] += delay + exponential(random) / rates[key];
  }
  return requests;
}

// The cache starts with the most popular keys, in order.
Result<double> SimulateKru(std::span<const Request> requests, size_t k) {
  LEASEKV_ASSIGN_OR_RETURN(const auto cache, MakeCache(StrCat("kru:", k), {kCapacity}));
  for (uint64_t key = kCapacity; key-- > 0;) cache->Serve(std::array{Request{key}});
  return Ratio(requests.size() - cache->Serve(requests), requests.size());
}

Status CheckTable1(std::span<const double> rates, Report& report) {
  report.Paragraph(
      "Table 1: the hit ratio of kRU with 12 keys at rates i^-0.75 and room for 6. A key's "
      "requests are D plus an exponential time apart. D = 0 is solved exactly and must round to "
      "the printed figure. The rest is simulated, and agreement means within 0.01.");
  Chart chart = {.title = "Kesidis, Table 1: from MRU (k = 1) to LRU (k = 6)",
                 .x = {"k, the rank that a miss evicts"},
                 .y = {"hit ratio"}};
  double form_error = 0;
  for (const PrintedRow& row : kTable1) {
    const std::vector<Request> requests = DelayedRequests(rates, row.delay);
    Series computed = {StrCat("D = ", row.delay)};
    Series printed = {computed.name + ", printed"};
    for (size_t k = 1; k <= kCapacity; ++k) {
      LEASEKV_ASSIGN_OR_RETURN(double hit_ratio, SimulateKru(requests, k));
      if (row.delay == 0) {
        LEASEKV_ASSIGN_OR_RETURN(const KeyHits exact, Kru(rates, kCapacity, k));
        form_error = std::max(form_error, std::abs(exact.hit_ratio - hit_ratio));
        hit_ratio = exact.hit_ratio;
      }
      report.Compare(StrCat("Table 1, ", computed.name, ", k = ", k), row.hit_ratios[k - 1],
                     row.decimals, hit_ratio, row.delay == 0 ? 0 : kSimulationTolerance);
      computed.points.push_back({static_cast<double>(k), hit_ratio});
      printed.points.push_back({static_cast<double>(k), row.hit_ratios[k - 1]});
    }
    chart.series.push_back(std::move(computed));
    chart.series.push_back(std::move(printed));
  }
  report.Draw(std::move(chart));
  report.Erratum(
      "equation 11 is wrong for k >= 2. Its first denominator must be the total rate less that of "
      "the keys at earlier ranks.");
  report.Paragraph(StrCat("The row for D = 0 uses the corrected form, which is within ",
                          Fixed(form_error, 4), " of a simulation for every k."));
  return {};
}

double Spread(const KeyHits& hits) { return hits.per_key.front() - hits.per_key.back(); }

Status ComparePolicies(std::span<const double> rates, Report& report) {
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits climb, Climb(rates, kCapacity));
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits lru, Lru(rates, kCapacity));
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits random, RandomEviction(rates, kCapacity));
  LEASEKV_ASSIGN_OR_RETURN(const KeyHits mru, Kru(rates, kCapacity, 1));
  Chart chart = {.title = "Kesidis: hit probability by key (12 keys, room for 6)",
                 .x = {"key, most popular first"},
                 .y = {"hit probability"}};
  std::vector<std::vector<std::string>> table = {{"policy", "hit ratio", "key 1", "key 12"}};
  const auto add = [&](const std::string& name, const KeyHits& hits) {
    table.push_back({name, Fixed(hits.hit_ratio, 3), Fixed(hits.per_key.front(), 3),
                     Fixed(hits.per_key.back(), 3)});
    Series& series = chart.series.emplace_back(Series{name});
    for (size_t key = 0; key < kKeys; ++key) {
      series.points.push_back({static_cast<double>(key + 1), hits.per_key[key]});
    }
  };
  add("CLIMB", climb);
  add("LRU", lru);
  add("random", random);
  add("MRU", mru);
  report.Draw(std::move(chart));
  report.Paragraph("The other policies on the same keys, exactly.");
  report.Table(table);
  report.Claim(
      "the range of hit probabilities is smaller under MRU than LRU, and larger under CLIMB",
      Spread(mru) < Spread(lru) && Spread(lru) < Spread(climb),
      StrCat(Fixed(Spread(mru), 3), ", ", Fixed(Spread(lru), 3), " and ", Fixed(Spread(climb), 3)));
  return {};
}

}  // namespace

Status ReproduceKesidis(Report& report) {
  report.BeginPaper("Kesidis", "Stationary distribution of a generalized LRU-MRU content cache");
  std::vector<double> rates(kKeys);
  for (size_t key = 0; key < kKeys; ++key) rates[key] = std::pow(key + 1, -0.75);
  LEASEKV_RETURN_IF_ERROR(CheckTable1(rates, report));
  return ComparePolicies(rates, report);
}

}  // namespace leasekv::model
