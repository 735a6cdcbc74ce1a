#include "model/cli/simulate_plot.h"

#include <algorithm>
#include <cmath>
#include <cstdio>

#include "model/caches/catalog.h"
#include "model/plot/chart.h"

namespace leasekv::model {
namespace {

bool InBytes(Capacity capacity) { return capacity.unit == Capacity::Unit::kBytes; }

Chart AgainstMemory(const SimulateOptions& options, std::span<const Run> runs,
                    std::span<const Run> neighbours) {
  const bool bytes = InBytes(options.capacities[0]);
  Chart chart{.title = "Miss ratio against memory",
              .x = {bytes ? "capacity" : "capacity (records)", true, bytes},
              .y = {"miss ratio"}};
  for (const std::string& policy : options.policies) {
    Series& series = chart.series.emplace_back(Series{policy});
    for (const std::span<const Run> group : {runs, neighbours}) {
      for (const Run& run : group) {
        if (run.policy != policy) continue;
        series.points.push_back({static_cast<double>(run.capacity.amount), run.MissRatio()});
      }
    }
    std::sort(series.points.begin(), series.points.end(),
              [](const Point& a, const Point& b) { return a.x < b.x; });
  }
  if (!neighbours.empty()) {
    const Capacity asked = options.capacities[0];
    chart.marks.push_back({FormatCapacity(asked), static_cast<double>(asked.amount)});
  }
  return chart;
}

Result<Chart> AgainstTerm(const SimulateOptions& options, std::span<const Run> runs,
                          Capacity capacity, double optimal_term) {
  constexpr int kHalfOctaves = 8;  // On each side of T*.
  Replay sweep(options.seed, options.rate);
  LEASEKV_RETURN_IF_ERROR(sweep.Add("lru", capacity));
  for (int step = -kHalfOctaves; step <= kHalfOctaves; ++step) {
    const auto term = std::max(1LL, std::llround(optimal_term * std::exp2(step / 2.0)));
    LEASEKV_RETURN_IF_ERROR(sweep.Add(StrCat("lease-strict:", term), capacity));
  }
  const auto serve = [&](std::span<const Request> batch) { sweep.Serve(batch); };
  LEASEKV_RETURN_IF_ERROR(options.traffic.Play(InBytes(capacity), serve).status());

  Series strict{"lease-strict:T"};
  for (const Run& run : sweep.runs().subspan(1)) {
    strict.points.push_back({*run.cache->State().term, run.MissRatio()});
  }
  Chart chart{.title = StrCat("Miss ratio against the lease term, with ", FormatCapacity(capacity),
                              InBytes(capacity) ? "" : " records"),
              .x = {"term T (requests)", true},
              .y = {"miss ratio"},
              .series = {strict},
              .marks = {{StrCat("T* = ", std::llround(optimal_term)), optimal_term}}};
  const auto add_level = [&](const Run& run) {
    chart.series.push_back(
        {run.policy,
         {{strict.points.front().x, run.MissRatio()}, {strict.points.back().x, run.MissRatio()}}});
  };
  add_level(sweep.runs()[0]);
  for (const Run& run : runs) {
    const bool chooses_its_term =
        run.cache->State().leased && run.policy.find(':') == std::string::npos;
    if (chooses_its_term && run.capacity.amount == capacity.amount) add_level(run);
  }
  return chart;
}

}  // namespace

Result<SimulationPlot> SimulationPlot::Prepare(const SimulateOptions& options,
                                               std::span<const Run> runs) {
  const Capacity first = options.capacities[0];
  for (const Capacity capacity : options.capacities) {
    if (capacity.unit == first.unit) continue;
    return Error(Code::kInvalidArgument, "--plot needs capacities all in records or all in bytes");
  }
  SimulationPlot plot(options, runs);
  if (options.capacities.size() == 1) {
    const uint64_t asked = first.amount;
    for (const uint64_t amount : {asked / 8, asked / 4, asked / 2, asked * 2, asked * 4}) {
      if (amount == 0) continue;
      for (const std::string& policy : options.policies) {
        LEASEKV_RETURN_IF_ERROR(plot.neighbours_.Add(policy, {amount, first.unit}));
      }
    }
  }
  for (const Run& run : runs) {
    if (run.cache->State().leased) plot.footprint_ = std::make_unique<Footprint>();
  }
  return plot;
}

void SimulationPlot::Serve(std::span<const Request> requests) {
  neighbours_.Serve(requests);
  if (footprint_) footprint_->Add(requests);
}

Result<std::string> SimulationPlot::Draw() const {
  std::vector<Chart> charts = {AgainstMemory(options_, runs_, neighbours_.runs())};
  if (!footprint_) return DrawSvg(charts);
  const Capacity middle = options_.capacities[(options_.capacities.size() - 1) / 2];
  const std::optional<double> optimal_term = footprint_->OptimalTerm(middle.amount);
  if (optimal_term && options_.traffic.Repeatable()) {
    LEASEKV_ASSIGN_OR_RETURN(charts.emplace_back(),
                             AgainstTerm(options_, runs_, middle, *optimal_term));
  } else {
    fprintf(stderr, "The plot has no chart against T: %s.\n",
            optimal_term ? "that takes two passes, so give the trace as a file"
                         : "the whole trace fits in the capacity, so there is no T*");
  }
  return DrawSvg(charts);
}

}  // namespace leasekv::model
