#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "common/number_text.h"
#include "model/caches/catalog.h"
#include "model/cli/commands.h"
#include "model/cli/output_file.h"
#include "model/cli/simulate_plot.h"

namespace leasekv::model {
namespace {

std::string JsonLine(const Run& run) {
  const CacheState state = run.cache->State();
  const bool bytes = run.capacity.unit == Capacity::Unit::kBytes;
  std::string json =
      StrCat(R"({"policy":")", run.policy, R"(","capacity":)", run.capacity.amount,
             R"(,"capacity_unit":")", bytes ? "bytes" : "records", R"(","requests":)", run.requests,
             R"(,"reads":)", run.reads, R"(,"misses":)", run.misses, R"(,"miss_ratio":)",
             Exact(run.MissRatio()), R"(,"mean_occupancy":)", Fixed(run.MeanUsed(), 2));
  if (state.term && std::isfinite(*state.term)) json += StrCat(R"(,"term":)", Exact(*state.term));
  if (state.renewals) {
    json += StrCat(R"(,"renewals_per_request":)", Exact(Ratio(*state.renewals, run.requests)));
  }
  return json + "}\n";
}

// Columns in which no run has a value are left out.
std::string TableOf(std::span<const Run> runs) {
  using Row = std::array<std::string, 7>;
  std::vector<Row> rows = {
      {"policy", "capacity", "misses", "miss ratio", "mean use", "term", "renewals/request"}};
  for (const Run& run : runs) {
    const CacheState state = run.cache->State();
    rows.push_back({run.policy, FormatCapacity(run.capacity), StrCat(run.misses),
                    Fixed(run.MissRatio(), 4),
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
    sized = sized || capacity.unit == Capacity::Unit::kBytes;
    for (const std::string& policy : options.policies) {
      LEASEKV_RETURN_IF_ERROR(replay.Add(policy, capacity));
    }
  }
  LEASEKV_RETURN_IF_ERROR(CheckPaths(options));
  LEASEKV_ASSIGN_OR_RETURN(OutputFile timeline_file, OutputFile::Open(options.timeline_path));
  LEASEKV_ASSIGN_OR_RETURN(OutputFile plot_file, OutputFile::Open(options.plot_path));
  std::optional<Timeline> timeline;
  if (timeline_file.wanted()) timeline.emplace(replay, options.timeline_step, timeline_file);
  std::optional<SimulationPlot> plot;
  if (plot_file.wanted()) {
    LEASEKV_ASSIGN_OR_RETURN(auto prepared, SimulationPlot::Prepare(options, replay.runs()));
    plot.emplace(std::move(prepared));
  }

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
