#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "common/number_text.h"
#include "model/caches/catalog.h"
#include "model/caches/footprint.h"
#include "model/caches/replay.h"
#include "model/cli/commands.h"
#include "model/cli/output_file.h"
#include "model/plot/chart.h"

namespace leasekv::model {
namespace {

std::string JsonLine(const Run& run) {
  const CacheState state = run.cache->State();
  std::string json = StrCat(
      R"({"policy":")", run.policy, R"(","capacity":)", run.capacity.amount,
      R"(,"capacity_unit":")", run.capacity.in_bytes() ? "bytes" : "records", R"(","requests":)",
      run.requests, R"(,"reads":)", run.reads, R"(,"misses":)", run.misses, R"(,"miss_ratio":)",
      Exact(run.MissRatio()), R"(,"mean_occupancy":)", Fixed(run.MeanUsed(), 2));
  if (const std::optional<double> usable = run.UsableHitRatio()) {
    json += StrCat(R"(,"hit_ratio":)", Exact(run.HitRatio()), R"(,"usable_hit_ratio":)",
                   Exact(*usable));
  }
  if (state.term && std::isfinite(*state.term)) json += StrCat(R"(,"term":)", Exact(*state.term));
  if (state.renewals) {
    json += StrCat(R"(,"renewals_per_request":)", Exact(Ratio(*state.renewals, run.requests)));
  }
  return json + "}\n";
}

// Columns in which no run has a value are left out.
std::string TableOf(std::span<const Run> runs) {
  using Row = std::array<std::string, 9>;
  std::vector<Row> rows = {{"policy", "capacity", "misses", "miss ratio", "hit ratio", "usable",
                            "mean use", "term", "renewals/request"}};
  for (const Run& run : runs) {
    const CacheState state = run.cache->State();
    const std::optional<double> usable = run.UsableHitRatio();
    rows.push_back({run.policy, FormatCapacity(run.capacity), StrCat(run.misses),
                    Fixed(run.MissRatio(), 4), usable ? Fixed(run.HitRatio(), 4) : "",
                    usable ? Fixed(*usable, 4) : "",
                    Fixed(100 * run.MeanUsed() / static_cast<double>(run.capacity.amount), 0) + "%",
                    state.term ? Fixed(*state.term, *state.term < 100 ? 2 : 0) : "",
                    state.renewals ? Fixed(Ratio(*state.renewals, run.requests), 4) : ""});
  }
  std::vector<std::string> lines(rows.size());
  for (size_t column = 0; column < rows[0].size(); ++column) {
    size_t width = 0;
    for (const Row& row : std::span(rows).subspan(1)) width = std::max(width, row[column].size());
    if (width == 0) continue;
    width = std::max(width, rows[0][column].size());
    for (size_t i = 0; i < rows.size(); ++i) {
      const std::string cell = rows[i][column].empty() ? "-" : rows[i][column];
      const std::string padding(width - cell.size(), ' ');
      lines[i] += column == 0 ? cell + padding : StrCat("  ", padding, cell);
    }
  }
  std::string table;
  for (const std::string& line : lines) table += line + "\n";
  return table;
}

// Serves the requests in steps, and writes a row for each run after each step.
class Timeline {
 public:
  Timeline(Replay& replay, uint64_t step, OutputFile& file)
      : replay_(replay), step_(step), file_(file), earlier_misses_(replay.runs().size()) {
    file_.Write("request,policy,capacity,term,records,occupancy,leased,miss_ratio\n");
  }

  void Serve(std::span<const Request> requests) {
    while (!requests.empty()) {
      const size_t count = std::min<uint64_t>(requests.size(), step_ - in_step_);
      replay_.Serve(requests.first(count));
      requests = requests.subspan(count);
      in_step_ += count;
      if (in_step_ == step_) EndStep();
    }
  }

  void EndStep() {
    if (in_step_ == 0) return;
    const uint64_t all_reads = replay_.runs()[0].reads;
    const uint64_t reads = all_reads - std::exchange(earlier_reads_, all_reads);
    for (size_t i = 0; i < earlier_misses_.size(); ++i) {
      const Run& run = replay_.runs()[i];
      const CacheState state = run.cache->State();
      file_.Write(StrCat(run.requests, ",", run.policy, ",", run.capacity.amount, ",",
                         state.term ? Fixed(*state.term, 2) : "", ",", state.records, ",",
                         state.used, ",", state.leased ? StrCat(*state.leased) : "", ",",
                         Fixed(Ratio(run.misses - earlier_misses_[i], reads), 6), "\n"));
      earlier_misses_[i] = run.misses;
    }
    in_step_ = 0;
  }

 private:
  Replay& replay_;
  uint64_t step_;
  OutputFile& file_;
  std::vector<uint64_t> earlier_misses_;
  uint64_t earlier_reads_ = 0;
  uint64_t in_step_ = 0;
};

Chart AgainstMemory(const SimulateOptions& options, std::span<const Run> runs,
                    std::span<const Run> neighbours) {
  const bool bytes = options.capacities[0].in_bytes();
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
    chart.mark = {FormatCapacity(asked), static_cast<double>(asked.amount)};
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
  LEASEKV_RETURN_IF_ERROR(options.traffic.Play(capacity.in_bytes(), serve).status());

  Series strict{"lease-strict:T"};
  for (const Run& run : sweep.runs().subspan(1)) {
    strict.points.push_back({*run.cache->State().term, run.MissRatio()});
  }
  Chart chart{.title = StrCat("Miss ratio against the lease term, with ", FormatCapacity(capacity),
                              capacity.in_bytes() ? "" : " records"),
              .x = {"term T (requests)", true},
              .y = {"miss ratio"},
              .series = {strict},
              .mark = Mark{StrCat("T* = ", std::llround(optimal_term)), optimal_term}};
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

// The extra simulations that --plot needs. They share one pass over the trace with the runs that
// the user asked for.
class Plot {
 public:
  // `runs` have not started, and must outlive this.
  Plot(const SimulateOptions& options, std::span<const Run> runs)
      : options_(options), runs_(runs), neighbours_(options.seed, options.rate) {}

  Status Prepare() {
    const Capacity first = options_.capacities[0];
    for (const Capacity capacity : options_.capacities) {
      if (capacity.unit == first.unit) continue;
      return Error(Code::kInvalidArgument,
                   "--plot needs capacities all in records or all in bytes");
    }
    if (options_.capacities.size() == 1) {
      const uint64_t asked = first.amount;
      for (const uint64_t amount : {asked / 8, asked / 4, asked / 2, asked * 2, asked * 4}) {
        if (amount == 0) continue;
        for (const std::string& policy : options_.policies) {
          LEASEKV_RETURN_IF_ERROR(neighbours_.Add(policy, {amount, first.unit}));
        }
      }
    }
    for (const Run& run : runs_) {
      if (run.cache->State().leased) footprint_.emplace();
    }
    return {};
  }

  void Serve(std::span<const Request> requests) {
    neighbours_.Serve(requests);
    if (footprint_) footprint_->Add(requests);
  }

  // The SVG document. The chart against T takes a second pass, since T* is known only now.
  Result<std::string> Draw() const {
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

 private:
  const SimulateOptions& options_;
  std::span<const Run> runs_;
  Replay neighbours_;                   // Nearby capacities, if the user gave only one.
  std::optional<Footprint> footprint_;  // Only for policies with leases.
};

Status CheckPaths(const SimulateOptions& options) {
  const std::string& trace = options.traffic.path;
  if (SameFile(trace, options.timeline_path) || SameFile(trace, options.plot_path) ||
      SameFile(options.timeline_path, options.plot_path)) {
    return Error(Code::kInvalidArgument, "--trace, --timeline and --plot must be different files");
  }
  return {};
}

}  // namespace

Status Simulate(const SimulateOptions& options) {
  Replay replay(options.seed, options.rate);
  bool sized = false;
  for (const Capacity capacity : options.capacities) {
    sized = sized || capacity.in_bytes();
    for (const std::string& policy : options.policies) {
      LEASEKV_RETURN_IF_ERROR(replay.Add(policy, capacity));
    }
  }
  LEASEKV_RETURN_IF_ERROR(CheckPaths(options));
  LEASEKV_ASSIGN_OR_RETURN(OutputFile timeline_file, OutputFile::Open(options.timeline_path));
  LEASEKV_ASSIGN_OR_RETURN(OutputFile plot_file, OutputFile::Open(options.plot_path));
  std::optional<Timeline> timeline;
  if (timeline_file.wanted()) timeline.emplace(replay, options.timeline_step, timeline_file);
  std::optional<Plot> plot;
  if (plot_file.wanted()) LEASEKV_RETURN_IF_ERROR(plot.emplace(options, replay.runs()).Prepare());

  const auto serve = [&](std::span<const Request> batch) {
    timeline ? timeline->Serve(batch) : replay.Serve(batch);
    if (plot) plot->Serve(batch);
  };
  LEASEKV_ASSIGN_OR_RETURN(const std::string source, options.traffic.Play(sized, serve));
  if (timeline) timeline->EndStep();

  if (options.json) {
    for (const Run& run : replay.runs()) fputs(JsonLine(run).c_str(), stdout);
  } else {
    const Run& run = replay.runs()[0];
    const std::string reads = run.reads == run.requests ? "" : StrCat(" (", run.reads, " reads)");
    fputs(StrCat(run.requests, " requests", reads, ": ", source, "\n\n", TableOf(replay.runs()))
              .c_str(),
          stdout);
  }
  fflush(stdout);  // The plot may take a while yet.
  if (plot) {
    LEASEKV_ASSIGN_OR_RETURN(const std::string svg, plot->Draw());
    plot_file.Write(svg);
  }
  LEASEKV_RETURN_IF_ERROR(timeline_file.Commit());
  return plot_file.Commit();
}

}  // namespace leasekv::model
