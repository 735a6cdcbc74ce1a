#include <algorithm>
#include <array>
#include <cmath>

#include "common/number_text.h"
#include "model/forms/staged.h"
#include "model/papers/report.h"

namespace leasekv::model {
namespace {

constexpr uint64_t kKeys = 1'000'000;
constexpr double kCapacity = 20'000;

struct Figures {
  size_t stages = 1;
  double hit_ratio = 0;
  double percent_less_variance = 0;  // Compared with one stage.
};

using Results = std::array<Figures, 3>;

constexpr Results kPrinted = {{{1, 0.64, 0}, {2, 0.72, 18}, {4, 0.77, 65}}};

Result<Occupancy> Filled(const Popularity& keys, size_t stages, double capacity) {
  LEASEKV_ASSIGN_OR_RETURN(const double term, StagedTerm(keys, {stages}, capacity));
  return StagedOccupancy(keys, {stages}, term);
}

Result<Results> Compute(double alpha) {
  const Popularity keys = ZipfPopularity(kKeys, alpha);
  Results results = kPrinted;
  double one_stage_variance = 0;
  for (Figures& figures : results) {
    LEASEKV_ASSIGN_OR_RETURN(const Occupancy full, Filled(keys, figures.stages, kCapacity));
    if (figures.stages == 1) one_stage_variance = full.variance;
    figures.hit_ratio = full.hit_ratio;
    figures.percent_less_variance = 100 * (1 - full.variance / one_stage_variance);
  }
  return results;
}

// The largest difference from a printed figure, in percentage points.
double WorstError(const Results& results) {
  double worst = 0;
  for (size_t i = 0; i < results.size(); ++i) {
    worst =
        std::max({worst, 100 * std::abs(results[i].hit_ratio - kPrinted[i].hit_ratio),
                  std::abs(results[i].percent_less_variance - kPrinted[i].percent_less_variance)});
  }
  return worst;
}

Status CheckFigures(Report& report) {
  report.Paragraph(
      "R_k with 10^6 keys and a mean occupancy of 20,000. The paper gives no Zipf exponent; these "
      "take 1.");
  LEASEKV_ASSIGN_OR_RETURN(const Results computed, Compute(1));
  for (size_t i = 0; i < kPrinted.size(); ++i) {
    const std::string name = StrCat("R_", kPrinted[i].stages);
    report.Compare(StrCat("hit ratio of ", name), kPrinted[i].hit_ratio, 2, computed[i].hit_ratio);
    if (i == 0) continue;
    report.Compare(StrCat("percent less variance in ", name), kPrinted[i].percent_less_variance, 0,
                   computed[i].percent_less_variance);
  }
  report.Claim("more stages give more hits and less variance",
               std::ranges::is_sorted(computed, {}, &Figures::hit_ratio) &&
                   std::ranges::is_sorted(computed, {}, &Figures::percent_less_variance),
               "see the figures above");

  double best_alpha = 1;
  double best_error = WorstError(computed);
  for (int hundredths = 80; hundredths <= 120; ++hundredths) {
    LEASEKV_ASSIGN_OR_RETURN(const Results other, Compute(hundredths / 100.0));
    if (WorstError(other) >= best_error) continue;
    best_alpha = hundredths / 100.0;
    best_error = WorstError(other);
  }
  report.Claim("all five figures to within a point, at any exponent from 0.80 to 1.20",
               best_error <= 1,
               StrCat("the best, ", Fixed(best_alpha, 2), ", is off by ", Fixed(best_error, 1)));
  return {};
}

// P[more than `capacity` keys are cached], exactly. Each group is one key.
double Overflow(const Popularity& keys, Stages stages, double term, size_t capacity) {
  std::vector<double> cached(capacity + 1);
  cached[0] = 1;
  double overflow = 0;
  for (const KeyGroup& key : keys) {
    const double in = StagedOccupancy({key}, stages, term).mean;
    overflow += cached[capacity] * in;
    for (size_t n = capacity; n > 0; --n) cached[n] += in * (cached[n - 1] - cached[n]);
    cached[0] *= 1 - in;
  }
  return overflow;
}

Status CheckBound(Report& report) {
  constexpr size_t kRoom = 200;
  constexpr double kEpsilon = 1e-6;
  const Popularity keys = ListedPopularity(ZipfRates(5000, 1));
  // Without its 2 the bound is squared, so the printed form reaches epsilon where ours reaches the
  // square root.
  LEASEKV_ASSIGN_OR_RETURN(const double printed,
                           BernsteinTerm(keys, {}, kRoom, std::sqrt(kEpsilon)));
  LEASEKV_ASSIGN_OR_RETURN(const double corrected, BernsteinTerm(keys, {}, kRoom, kEpsilon));
  const double overflow = Overflow(keys, {}, printed, kRoom);
  report.Paragraph(StrCat("Sizing R_1, with ", keys.size(), " keys and room for ", kRoom,
                          ", to overflow with a chance of at most ", Decimal(kEpsilon),
                          ". With the 2 that the paper omits from Bernstein's bound, the exact ",
                          "chance is ", Decimal(Overflow(keys, {}, corrected, kRoom), 2), "."));
  report.Claim(
      "exp(-d^2 / (Var + d/3)) bounds the chance of overflow", overflow <= kEpsilon,
      StrCat("where it gives ", Decimal(kEpsilon), " the exact chance is ", Decimal(overflow, 2)));
  return {};
}

Status DrawCurves(Report& report) {
  const Popularity keys = ZipfPopularity(kKeys, 1);
  Chart hits = {.title = "Berger et al.: more stages give more hits (10^6 keys, alpha 1)",
                .x = {"mean occupancy (keys)", true},
                .y = {"hit ratio"},
                .mark = Mark{"the paper's cache", kCapacity}};
  Chart variance = hits;
  variance.title = "Berger et al.: more stages give less variance";
  variance.y.label = "variance of the occupancy over its mean";
  for (const Figures& printed : kPrinted) {
    const std::string name = StrCat("R_", printed.stages);
    hits.series.push_back({name});
    variance.series.push_back({name});
    for (int doublings = -6; doublings <= 4; ++doublings) {
      const double capacity = std::ldexp(kCapacity, doublings);
      LEASEKV_ASSIGN_OR_RETURN(const Occupancy full, Filled(keys, printed.stages, capacity));
      hits.series.back().points.push_back({capacity, full.hit_ratio});
      variance.series.back().points.push_back({capacity, full.variance / full.mean});
    }
  }
  for (const Figures& printed : kPrinted) {
    hits.series.push_back(
        {StrCat("R_", printed.stages, ", printed"), {{kCapacity, printed.hit_ratio}}});
  }
  report.Draw(std::move(hits));
  report.Draw(std::move(variance));
  return {};
}

}  // namespace

Status ReproduceBerger(Report& report) {
  report.BeginPaper("Berger et al.", "Maximizing cache hit ratios by variance reduction");
  LEASEKV_RETURN_IF_ERROR(CheckFigures(report));
  LEASEKV_RETURN_IF_ERROR(CheckBound(report));
  return DrawCurves(report);
}

}  // namespace leasekv::model
