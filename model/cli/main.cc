#include <gflags/gflags.h>

#include <algorithm>
#include <cctype>
#include <cstdio>

#include "common/program/flags.h"
#include "common/units.h"
#include "model/caches/catalog.h"
#include "model/cli/commands.h"

DEFINE_string(trace, "", "The trace to replay: plain, gzip, xz or zstd. - is stdin.");
DEFINE_string(trace_format, "auto", "auto, keys (one a line), csv, twitter or oracleGeneral.");
DEFINE_string(key_column, "", "The column of keys, by name or by number from 1.");
DEFINE_string(size_column, "", "The column of sizes in bytes, by name or by number from 1.");
DEFINE_string(separator, "", "What is between columns: one character, tab or space.");
DEFINE_string(header, "auto", "Whether the trace opens with a header: auto, yes or no.");
DEFINE_bool(reads_only, false, "Of a Twitter trace, replay only get and gets.");
DEFINE_string(value_size, "", "One size for every record, in place of the trace's own.");
DEFINE_uint64(records, 0, "In place of --trace: generate Zipf traffic over this many records.");
DEFINE_double(alpha, 0.99, "The skew of the generated traffic; 0 is uniform.");
DEFINE_uint64(requests, 0,
              "How many requests to generate. 0 means ten a record, at least 1000000.");
DEFINE_uint64(seed, 1, "Seeds the generated traffic and the random policies.");
DEFINE_string(policy, "lru", "A policy, or several with commas between them.");
DEFINE_string(capacity, "", "A number of records (5000) or a size (256MiB), or several.");
DEFINE_bool(json, false, "Print a line of JSON for each result.");
DEFINE_string(timeline, "", "Write the term, occupancy and miss ratio over time to this CSV file.");
DEFINE_uint64(timeline_step, 1000, "Requests between the rows of the timeline.");
DEFINE_string(plot, "", "Draw charts into this SVG file.");

namespace leasekv::model {
namespace {

constexpr std::string_view kUsage = R"(
leasekv-model: predicts how a cache will do, from the theory or from a trace.

Commands:
  simulate    Replay a trace or Zipf traffic through caches, and count the misses.
  eval        Solve one model. It reads a JSON case on stdin and prints a JSON result.
  papers      Recompute the source papers' tables; with --plot, their figures too.

The exit status is 0 on success and 2 on an error.

Examples:
  leasekv-model simulate --trace=requests.csv.zst --policy=lru,s3fifo --capacity=64MiB,256MiB
  leasekv-model simulate --records=100000 --alpha=0.9 --capacity=10000 --plot=misses.svg

Policies:
)";

using FlagNames = std::vector<const char*>;

const FlagNames kTraceFlags = {"trace",     "trace_format", "key_column", "size_column",
                               "separator", "header",       "reads_only"};
const FlagNames kZipfFlags = {"records", "alpha", "requests"};

// A flag that would have no effect is more likely a mistake than a wish.
Status RefuseFlags(const FlagNames& names, std::string_view why) {
  for (const char* name : names) {
    if (FlagIsSet(name)) return Error(Code::kInvalidArgument, "--", name, " ", why, "; drop it");
  }
  return {};
}

Status AllowOnlyFlags(std::string_view command, const FlagNames& allowed) {
  std::vector<gflags::CommandLineFlagInfo> flags;
  gflags::GetAllFlags(&flags);
  FlagNames others;
  for (const auto& flag : flags) {
    const bool known = std::find(allowed.begin(), allowed.end(), flag.name) != allowed.end();
    if (flag.filename == __FILE__ && !known) others.push_back(flag.name.c_str());
  }
  return RefuseFlags(others, StrCat("does not apply to ", command));
}

std::vector<std::string> SplitList(std::string_view list) {
  std::vector<std::string> items;
  for (size_t comma = 0; comma != list.npos; list.remove_prefix(comma + 1)) {
    comma = list.find(',');
    items.emplace_back(Trim(list.substr(0, comma)));
  }
  return items;
}

Result<Traffic> TrafficFromFlags() {
  Traffic traffic{.path = FLAGS_trace,
                  .trace = {.trace_format = FLAGS_trace_format,
                            .key_column = FLAGS_key_column,
                            .size_column = FLAGS_size_column,
                            .separator = FLAGS_separator,
                            .header = FLAGS_header,
                            .reads_only = FLAGS_reads_only,
                            .value_size = std::nullopt},
                  .zipf = {.records = FLAGS_records,
                           .alpha = FLAGS_alpha,
                           .requests = FLAGS_requests,
                           .seed = FLAGS_seed}};
  if (FLAGS_requests == 0) traffic.zipf.requests = 10 * std::max<uint64_t>(FLAGS_records, 100'000);
  if (!FLAGS_trace.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags(kZipfFlags, "is for generated traffic, not for --trace"));
  } else if (FlagIsSet("records")) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags(kTraceFlags, "is for a trace, not for --records"));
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

Status RunSimulate() {
  SimulateOptions options{.policies = SplitList(FLAGS_policy),
                          .seed = FLAGS_seed,
                          .json = FLAGS_json,
                          .timeline_path = FLAGS_timeline,
                          .timeline_step = FLAGS_timeline_step,
                          .plot_path = FLAGS_plot};
  LEASEKV_ASSIGN_OR_RETURN(options.traffic, TrafficFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.capacities, CapacitiesFromFlags());
  if (FLAGS_timeline_step == 0) {
    return Error(Code::kInvalidArgument, "--timeline_step must be at least 1");
  }
  return Simulate(options);
}

Status RunEval() {
  LEASEKV_RETURN_IF_ERROR(AllowOnlyFlags("eval", {"json"}));
  return Eval();
}

Status RunPapers() {
  LEASEKV_RETURN_IF_ERROR(AllowOnlyFlags("papers", {"plot"}));
  return Papers(FLAGS_plot);
}

struct Command {
  std::string_view name;
  Status (*run)();
};

constexpr Command kCommands[] = {
    {"simulate", RunSimulate}, {"eval", RunEval}, {"papers", RunPapers}};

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
  const std::string nearest = Nearest(words[0], names);
  return Error(Code::kInvalidArgument, "unknown command ", Quote(words[0]),
               nearest.empty() ? "; --help lists them" : "; did you mean " + nearest + "?");
}

}  // namespace
}  // namespace leasekv::model

int main(int argc, char** argv) {
  using namespace leasekv;
  const std::string usage = StrCat(model::kUsage, model::DescribePolicies());
  const Program program{"leasekv-model", usage, __FILE__};
  const Status status = model::RunCommand(ParseCommandLine(program, argc, argv));
  return status.ok() ? 0 : ReportError(program, status);
}
