#include <gflags/gflags.h>
#include <unistd.h>

#include <algorithm>
#include <cctype>
#include <cstdio>
#include <new>

#include "common/files.h"
#include "common/number_text.h"
#include "common/program/flags.h"
#include "common/units.h"
#include "model/caches/catalog.h"
#include "model/cli/commands.h"
#include "model/cli/output_file.h"
#include "model/forms/eval.h"
#include "model/papers/report.h"
#include "model/plan/memory.h"
#include "model/trace/flags.h"
#include "proto/limits.h"

DEFINE_string(value_size, "", "One size for every record or page, in place of the trace's own.");
DEFINE_uint64(records, 0, "In place of --trace: generate Zipf traffic over this many records.");
DEFINE_double(alpha, 0.99, "The skew of the generated traffic; 0 is uniform.");
DEFINE_uint64(requests, 0,
              "How many requests to generate. 0 means ten a record, at least 1000000.");
DEFINE_uint64(seed, 1, "Seeds the generated traffic and the random policies.");
DEFINE_double(rate, leasekv::model::kDefaultRate, "Requests a second.");
DEFINE_string(policy, "staged", "A policy; for simulate, or several with commas between them.");
DEFINE_string(capacity, "", "A number of records (5000) or a size (256MiB), or several.");
DEFINE_bool(json, false, "Print a line of JSON for each result.");
DEFINE_string(timeline, "", "Write the term, occupancy and miss ratio over time to this CSV file.");
DEFINE_uint64(timeline_step, 1000, "Requests between the rows of the timeline.");
DEFINE_string(hit_ratio, "", "For plan: the hit ratio to reach, such as 0.9 or 90%.");
DEFINE_string(memory, "",
              "For plan: the server's --memory. With --hit_ratio, plan finds the disk.");
DEFINE_string(cache_dir_size, "", "For plan, with --trace: the size of the server's disk cache.");
DEFINE_string(distribution, "zipf", "For plan: zipf, with --alpha; or ycsb, YCSB's own Zipfian.");
DEFINE_uint64(key_size, 24, "For plan: the bytes in a key.");
DEFINE_string(plot, "", "Draw charts into this SVG file.");

namespace leasekv::model {
namespace {

constexpr std::string_view kUsage = R"(
leasekv-model: predicts how a cache will do, from the theory or from a trace.

Commands:
  simulate    Replay a trace or Zipf traffic through caches, and count the misses.
  plan        Find the memory or disk for a hit ratio, or the reverse, with the term and renewals.
  eval        Solve one model. It reads a JSON case on stdin and prints a JSON result.
  papers      Recompute the source papers' tables; with --plot, their figures too.

The exit status is 0 on success and 2 on an error.

Examples:
  leasekv-model simulate --trace=requests.csv.zst --policy=lru,s3fifo --capacity=64MiB,256MiB
  leasekv-model simulate --records=100000 --alpha=0.9 --capacity=10000 --plot=misses.svg
  leasekv-model plan --records=100000000 --value_size=500 --rate=2000000 --hit_ratio=90%
  leasekv-model plan --trace=prompts.jsonl --value_size=64MiB --memory=128GiB --hit_ratio=30%

Policies:
)";

using FlagNames = std::vector<const char*>;

const FlagNames kZipfFlags = {"records", "alpha", "requests", "distribution"};
const FlagNames kPlanFlags = {"hit_ratio", "memory", "cache_dir_size", "distribution", "key_size"};
const FlagNames kSimulateFlags = {"capacity", "requests",      "seed",
                                  "timeline", "timeline_step", "plot"};

Status AllowOnlyFlags(std::string_view command, const FlagNames& allowed) {
  std::vector<gflags::CommandLineFlagInfo> flags;
  gflags::GetAllFlags(&flags);
  FlagNames others;
  for (const auto& flag : flags) {
    const bool known = std::find(allowed.begin(), allowed.end(), flag.name) != allowed.end();
    if (!known && (flag.filename == __FILE__ || flag.filename == kTraceFlagsFile))
      others.push_back(flag.name.c_str());
  }
  return RefuseFlags(others, StrCat("does not apply to ", command));
}

std::vector<std::string> SplitList(std::string_view list) {
  std::vector<std::string> items;
  for (const std::string_view item : SplitAt(list, ',')) items.emplace_back(Trim(item));
  return items;
}

Result<Traffic> TrafficFromFlags() {
  Traffic traffic{.path = FLAGS_trace,
                  .trace = TraceOptionsFromFlags(),
                  .zipf = {.records = FLAGS_records,
                           .alpha = FLAGS_alpha,
                           .requests = FLAGS_requests,
                           .seed = FLAGS_seed}};
  if (FLAGS_requests == 0) traffic.zipf.requests = 10 * std::max<uint64_t>(FLAGS_records, 100'000);
  if (!FLAGS_trace.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags(kZipfFlags, "is for generated traffic, not for --trace"));
  } else if (FlagIsSet("records")) {
    for (const FlagNames& names : {FlagNames{"trace", "fill"}, kTraceFormatFlags}) {
      LEASEKV_RETURN_IF_ERROR(RefuseFlags(names, "is for a trace, not for --records"));
    }
  } else {
    return Error(Code::kInvalidArgument, "give --trace=FILE, or --records=N to generate traffic");
  }
  if (FLAGS_value_size.empty()) return traffic;
  LEASEKV_RETURN_IF_ERROR(RefuseFlags({"size_column"}, "conflicts with --value_size"));
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t size, ForFlag("value_size", ParseSize(FLAGS_value_size)));
  if (size == 0 || size > UINT32_MAX) {
    return Error(Code::kInvalidArgument, "--value_size must be above 0 and below 4GiB");
  }
  traffic.trace.value_size = size;
  return traffic;
}

Result<std::vector<Capacity>> CapacitiesFromFlags() {
  if (FLAGS_capacity.empty()) {
    return Error(Code::kInvalidArgument, "give --capacity: records (5000) or a size (256MiB)");
  }
  std::vector<Capacity> capacities;
  for (const std::string& item : SplitList(FLAGS_capacity)) {
    if (item.size() > 1 && item[0] == '0' && std::isdigit(item[1] & 0xff) != 0) {
      return Error(Code::kInvalidArgument, "--capacity: a comma starts another capacity, so write ",
                   Quote(FLAGS_capacity), " without thousands separators or leading zeros");
    }
    LEASEKV_ASSIGN_OR_RETURN(capacities.emplace_back(), ForFlag("capacity", ParseCapacity(item)));
  }
  return capacities;
}

Status CheckRate() {
  if (FLAGS_rate >= 1 && FLAGS_rate <= 1e9) return {};
  return Error(Code::kInvalidArgument, "--rate takes 1 to 1000000000 requests a second");
}

Status RunSimulate() {
  LEASEKV_RETURN_IF_ERROR(RefuseFlags(kPlanFlags, "is for plan, not for simulate"));
  LEASEKV_RETURN_IF_ERROR(CheckRate());
  SimulateOptions options{.policies = SplitList(FLAGS_policy),
                          .seed = FLAGS_seed,
                          .rate = FLAGS_rate,
                          .json = FLAGS_json,
                          .timeline_path = FLAGS_timeline,
                          .timeline_step = FLAGS_timeline_step,
                          .plot_path = FLAGS_plot};
  LEASEKV_ASSIGN_OR_RETURN(options.traffic, TrafficFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.capacities, CapacitiesFromFlags());
  if (FLAGS_timeline.empty())
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"timeline_step"}, "needs --timeline"));
  if (FLAGS_timeline_step == 0) {
    return Error(Code::kInvalidArgument, "--timeline_step must be at least 1");
  }
  return Simulate(options);
}

Result<double> HitRatioFromFlag() {
  const std::string_view text = Trim(FLAGS_hit_ratio);
  const bool percent = text.ends_with('%');
  const double number =
      ParseNumber<double>(text.substr(0, text.size() - (percent ? 1 : 0))).value_or(0);
  const double ratio = percent ? number / 100 : number;
  if (ratio > 0 && ratio <= 1) return ratio;
  return Error(Code::kInvalidArgument,
               "--hit_ratio takes a share above 0 and up to 1, such as 0.9 or 90%, not ",
               Quote(text));
}

// Returns nothing if the flag is empty.
Result<std::optional<uint64_t>> PlannedSize(const char* flag, const std::string& text,
                                            uint64_t least) {
  if (text.empty()) return std::optional<uint64_t>();
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t bytes, ForFlag(flag, ParseSize(text)));
  if (bytes >= least && bytes <= kMostMemory) return std::optional(bytes);
  return Error(Code::kInvalidArgument, "--", flag, " must be at least ", FormatSize(least),
               " and at most ", FormatSize(kMostMemory));
}

Status CheckPlanFlags() {
  LEASEKV_RETURN_IF_ERROR(RefuseFlags(kSimulateFlags, "is for simulate, not for plan"));
  if (FLAGS_hit_ratio.empty() && FLAGS_memory.empty()) {
    return Error(Code::kInvalidArgument, "give one of --hit_ratio=90% and --memory=1GiB");
  }
  if (!FLAGS_hit_ratio.empty() && !FLAGS_memory.empty() && !FLAGS_cache_dir_size.empty()) {
    return Error(Code::kInvalidArgument,
                 "drop the one of --hit_ratio, --memory and --cache_dir_size that plan is to find");
  }
  if (FLAGS_policy != "staged" && FLAGS_policy != "lease") {
    return Error(Code::kInvalidArgument, "plan takes a --policy of the daemon: staged or lease");
  }
  if (FLAGS_distribution == "ycsb") {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"alpha"}, "does not shape --distribution=ycsb"));
  } else if (FLAGS_distribution != "zipf") {
    return Error(Code::kInvalidArgument, "--distribution takes zipf or ycsb; --alpha=0 is uniform");
  }
  if (FLAGS_key_size < 1 || FLAGS_key_size > proto::kMaxKeyBytes) {
    return Error(Code::kInvalidArgument, "--key_size takes 1 to ", proto::kMaxKeyBytes);
  }
  return CheckRate();
}

Status RunPlan() {
  LEASEKV_RETURN_IF_ERROR(CheckPlanFlags());
  PlanOptions options{.ycsb = FLAGS_distribution == "ycsb",
                      .key_bytes = FLAGS_key_size,
                      .rate = FLAGS_rate,
                      .policy = FLAGS_policy,
                      .json = FLAGS_json};
  LEASEKV_ASSIGN_OR_RETURN(options.traffic, TrafficFromFlags());
  if (options.traffic.trace.value_size > proto::kMaxValueBytes) {
    return Error(Code::kInvalidArgument, "--value_size is over the server's limit of ",
                 FormatSize(proto::kMaxValueBytes));
  }
  if (!FLAGS_hit_ratio.empty()) {
    LEASEKV_ASSIGN_OR_RETURN(options.hit_ratio, HitRatioFromFlag());
  }
  LEASEKV_ASSIGN_OR_RETURN(options.memory_bytes, PlannedSize("memory", FLAGS_memory, kLeastMemory));
  LEASEKV_ASSIGN_OR_RETURN(options.disk_bytes,
                           PlannedSize("cache_dir_size", FLAGS_cache_dir_size, 0));
  return Plan(options);
}

Status RunEval() {
  LEASEKV_RETURN_IF_ERROR(AllowOnlyFlags("eval", {"json"}));
  constexpr size_t kMaxCaseBytes = 64 * kMiB;
  if (isatty(STDIN_FILENO) == 1) fputs("Type one case as JSON, then Ctrl-D.\n", stderr);
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadUpTo(STDIN_FILENO, kMaxCaseBytes));
  if (text.size() > kMaxCaseBytes) {
    return Error(Code::kInvalidArgument, "stdin has more than ", FormatSize(kMaxCaseBytes),
                 "; give one case, with records and alpha in place of a long list of rates");
  }
  LEASEKV_ASSIGN_OR_RETURN(const std::string result, Evaluate(text));
  fputs(result.c_str(), stdout);
  return {};
}

Status RunPapers() {
  LEASEKV_RETURN_IF_ERROR(AllowOnlyFlags("papers", {"plot"}));
  LEASEKV_ASSIGN_OR_RETURN(OutputFile plot, OutputFile::Open(FLAGS_plot));
  const Reproduction reproduction = ReproducePapers();
  fputs(reproduction.report.c_str(), stdout);
  if (plot.wanted()) plot.Write(DrawSvg(reproduction.charts));
  return plot.Commit();
}

struct Command {
  std::string_view name;
  Status (*run)();
};

constexpr Command kCommands[] = {
    {"simulate", RunSimulate}, {"plan", RunPlan}, {"eval", RunEval}, {"papers", RunPapers}};

Status RunCommand(const std::vector<std::string>& words) {
  if (words.empty()) return Error(Code::kInvalidArgument, "give a command; --help lists them");
  std::vector<std::string> names;
  for (const Command& command : kCommands) {
    names.emplace_back(command.name);
    if (command.name != words[0]) continue;
    if (words.size() > 1) {
      return Error(Code::kInvalidArgument, "unexpected ", Quote(words[1]), "; ", command.name,
                   command.name == "eval" ? " reads its case on stdin: eval < FILE"
                                          : " takes only flags, which --help lists");
    }
    LEASEKV_RETURN_IF_ERROR(command.run());
    return fflush(stdout) == 0 && ferror(stdout) == 0 ? Status() : SystemError("write to stdout");
  }
  return Error(Code::kInvalidArgument, "unknown command ", Quote(words[0]),
               SuggestName(words[0], names));
}

}  // namespace
}  // namespace leasekv::model

int main(int argc, char** argv) {
  using namespace leasekv;
  const std::string usage = StrCat(model::kUsage, model::DescribePolicies());
  const Program program{"leasekv-model", usage, __FILE__,
                        "ask for fewer or smaller caches, or a smaller model",
                        model::kTraceFlagsFile};
  try {
    const Status status = model::RunCommand(ParseCommandLine(program, argc, argv));
    return status.ok() ? 0 : ReportError(program, status);
  } catch (const std::bad_alloc&) {  // Eigen does not allocate with new.
    ExitOutOfMemory();
  }
}
