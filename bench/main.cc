#include <gflags/gflags.h>
#include <unistd.h>

#include <cmath>
#include <csignal>
#include <iostream>
#include <random>

#include "bench/report.h"
#include "bench/runner.h"
#include "bench/targets/targets.h"
#include "bench/trace_source.h"
#include "bench/workload_file.h"
#include "common/files.h"
#include "common/program/flags.h"
#include "model/trace/flags.h"
#include "proto/limits.h"

DEFINE_string(
    server, "127.0.0.1:7411",
    "HOST:PORT, or a cluster's etcd:// address. memcached and redis need one, or a socket's path.");
DEFINE_string(target, "leasekv",
              "leasekv, memcached or redis; or with no server, floor or memcpy.");
DEFINE_string(transport, "auto", "How to reach leasekv: auto, shm, rdma or tcp.");
DEFINE_string(auth_token_file, "", "A file with the leasekv server's token, if it has one.");
DEFINE_string(ttl, "0",
              "Each value with no TTL of its own is gone after this long. 0 means never.");
DEFINE_string(timeout, "5s", "How long a call may take. One that takes longer ends the run.");
DEFINE_string(workload, "b", "A YCSB core workload (a, b, c, d or f), or a YCSB workload file.");
DEFINE_string(distribution, "", "ycsb, zipf, uniform or latest. By default, the workload's.");
DEFINE_double(alpha, 0.99, "The exponent of --distribution=zipf, which it implies: 0 or more.");
DEFINE_uint64(records, leasekv::bench::Workload().records, "How many records to load and use.");
DEFINE_uint64(operations, leasekv::bench::Workload().operations,
              "How many operations to time, over all threads. 0 only loads.");
DEFINE_string(value_size, "1000", "The size of each value, such as 100 or 4KiB.");
DEFINE_uint64(threads, 1, "How many threads. Each has its own client, unless --shared_client.");
DEFINE_bool(shared_client, false, "All threads use one leasekv Client.");
DEFINE_uint64(depth, 1, "How many operations go in one batch. 1 uses the single-key calls.");
DEFINE_string(duration, "0", "Stop after this long. Alone, it lifts the limit on operations.");
DEFINE_double(rate, 0, "Operations a second over all threads, in open loop. 0 is closed loop.");
DEFINE_bool(load, true, "Write the records first. --noload uses those that the server has.");
DEFINE_bool(preread, false, "Have each thread read every record once before the timing starts.");
DEFINE_uint64(warmup, 0, "How many untimed operations to run first, over all threads.");
DEFINE_string(local_cache, "0",
              "The size of a local cache that the threads share, from 64KiB. 0 has none.");
DEFINE_bool(leases_on_demand, false,
            "The local cache asks for a lease at every miss, and extends none.");
DEFINE_bool(
    trace_sizes, false,
    "Take the values' sizes from the trace, not from --value_size. --size_column implies it.");
DEFINE_double(trace_speed, 1,
              "Follow the trace's times this many times faster, and shorten its TTLs to match. 0 "
              "does not wait. By default only a trace with TTLs is followed.");
DEFINE_bool(get_by_request, false,
            "Ask the leasekv server for each value, with no one-sided READ.");
DEFINE_bool(in_place, false, "Only move values, through registered memory: make and check none.");
DEFINE_bool(verify, false, "Check every byte of each value read.");
DEFINE_uint64(seed, 0, "Repeats a run's operations. By default each run picks its own.");
DEFINE_bool(json, false, "Print the results as JSON.");

namespace leasekv::bench {
namespace {

const Program kProgram = {
    .name = "leasekv-bench",
    .usage = R"(
Runs a YCSB workload or a trace against leasekv, memcached or Redis. It overwrites keys named
user<digits>. Flags that you give override the workload. The exit status is 1 if a call failed or a
value was wrong, and 2 if the run could not start or the trace is damaged.

Example:
  leasekv-bench --workload=b --records=1000000 --value_size=100 --threads=2 --verify
)",
    .flags_file = __FILE__,
    .to_save_memory = "lower --threads, --depth or the values' size",
    .shared_flags_file = model::kTraceFlagsFile,
};

constexpr int kErrorsCountedExit = 1;

template <typename... Parts>
Status BadFlag(const Parts&... parts) {
  return Error(Code::kInvalidArgument, parts...);
}

Status CheckCount(std::string_view flag, uint64_t value, uint64_t most) {
  if (value >= 1 && value <= most) return {};
  return BadFlag("--", flag, " takes a number from 1 to ", most, ", not ", value);
}

Status CheckNotNegative(std::string_view flag, double value) {
  if (std::isfinite(value) && value >= 0) return {};
  return BadFlag("--", flag, " takes a finite number that is not negative");
}

Status OverrideDistribution(Workload& workload) {
  if (FlagIsSet("distribution")) {
    LEASEKV_ASSIGN_OR_RETURN(workload.distribution,
                             ForFlag("distribution", ParseDistribution(FLAGS_distribution)));
  }
  if (!FlagIsSet("alpha")) return {};
  if (FlagIsSet("distribution") && workload.distribution != Distribution::kZipf) {
    return BadFlag("--alpha shapes only --distribution=zipf; use that, or drop --alpha");
  }
  workload.distribution = Distribution::kZipf;
  workload.alpha = FLAGS_alpha;
  return CheckNotNegative("alpha", FLAGS_alpha);
}

Status OverrideLength(Workload& workload) {
  if (FlagIsSet("duration")) {
    LEASEKV_ASSIGN_OR_RETURN(workload.duration, ForFlag("duration", ParseDuration(FLAGS_duration)));
    if (workload.duration > 0ns) workload.operations = kUnlimited;
  }
  if (FlagIsSet("operations")) workload.operations = FLAGS_operations;
  if (workload.operations == kUnlimited && workload.duration == 0ns) {
    return BadFlag("the workload has no end; give --operations or --duration");
  }
  return {};
}

Status OverrideWrites(Workload& workload) {
  if (FLAGS_fill == "yes" || FLAGS_fill == "no") {
    workload.fill_misses = FLAGS_fill == "yes";
  } else if (FLAGS_fill != "auto") {
    return BadFlag("--fill takes auto, yes or no, not ", Quote(FLAGS_fill));
  }
  if (!FlagIsSet("ttl")) return {};
  LEASEKV_ASSIGN_OR_RETURN(workload.ttl, ForFlag("ttl", ParseDuration(FLAGS_ttl)));
  const Status status = proto::CheckTtl(workload.ttl);
  return status.ok() ? status : BadFlag("--ttl: ", status.message());
}

Result<Workload> WorkloadFromFlags() {
  std::vector<std::string> warnings;
  LEASEKV_ASSIGN_OR_RETURN(Workload workload,
                           ForFlag("workload", LoadWorkload(FLAGS_workload, &warnings)));
  for (const std::string& warning : warnings) {
    std::cerr << kProgram.name << ": " << Quote(FLAGS_workload) << " " << warning << "\n";
  }
  if (FlagIsSet("records")) workload.records = FLAGS_records;
  if (FlagIsSet("threads")) workload.threads = FLAGS_threads;
  if (FlagIsSet("rate")) workload.rate = FLAGS_rate;
  if (FlagIsSet("verify")) workload.verify = FLAGS_verify;
  if (FlagIsSet("depth")) workload.depth = FLAGS_depth;
  if (FlagIsSet("warmup")) workload.warmup_time = 0ns;
  workload.in_place = FLAGS_in_place;
  if (FlagIsSet("value_size")) {
    LEASEKV_ASSIGN_OR_RETURN(workload.value_bytes,
                             ForFlag("value_size", ParseSize(FLAGS_value_size)));
  }
  LEASEKV_RETURN_IF_ERROR(OverrideDistribution(workload));
  LEASEKV_RETURN_IF_ERROR(OverrideLength(workload));
  LEASEKV_RETURN_IF_ERROR(OverrideWrites(workload));
  LEASEKV_RETURN_IF_ERROR(CheckCount("records", workload.records, kMaxRecords));
  LEASEKV_RETURN_IF_ERROR(CheckCount("threads", workload.threads, kMaxThreads));
  LEASEKV_RETURN_IF_ERROR(CheckNotNegative("rate", workload.rate));
  if (workload.value_bytes > kMaxValueBytes) {
    return BadFlag("--value_size is over the limit; use at most ", FormatSize(kMaxValueBytes));
  }
  if (workload.in_place && (workload.verify || workload.value_bytes == 0 || !FLAGS_trace.empty())) {
    return BadFlag("--in_place needs a --value_size above 0, and neither --verify nor --trace");
  }
  return workload;
}

Result<Plan> PlanFromFlags() {
  LEASEKV_ASSIGN_OR_RETURN(const Workload workload, WorkloadFromFlags());
  LEASEKV_RETURN_IF_ERROR(CheckCount("depth", workload.depth, kMaxDepth));
  if (workload.depth * workload.value_bytes > kMaxBatchBytes) {
    return BadFlag("a batch would hold over ", FormatSize(kMaxBatchBytes),
                   "; lower --depth or --value_size");
  }
  return Plan{
      .target_name = FLAGS_target,
      .workload_name = FLAGS_workload,
      .workload = workload,
      .options = {.seed = FlagIsSet("seed") ? FLAGS_seed : std::random_device()(),
                  .load = FLAGS_load,
                  .preread = FLAGS_preread,
                  .warmup_operations = FLAGS_warmup,
                  .shared_client = FLAGS_shared_client,
                  .log_is_terminal = isatty(STDERR_FILENO) == 1},
  };
}

Status CheckTraceSpeed() {
  if (FLAGS_trace_speed == 0) return {};
  if (!(FLAGS_trace_speed >= 0.1 && FLAGS_trace_speed <= 1e6)) {
    return BadFlag("--trace_speed takes 0, or a number from 0.1 to 1000000");
  }
  return FlagIsSet("rate") ? RefuseFlags({"trace_speed"}, "conflicts with --rate") : Status();
}

// Returns null without --trace. Otherwise it opens the trace, and changes the plan to replay it.
Result<std::unique_ptr<TraceSource>> TraceFromFlags(Plan& plan) {
  if (FLAGS_trace.empty()) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"trace_sizes", "trace_speed"}, "needs --trace"));
    LEASEKV_RETURN_IF_ERROR(RefuseFlags(model::kTraceFormatFlags, "needs --trace"));
    return nullptr;
  }
  LEASEKV_RETURN_IF_ERROR(RefuseFlags({"workload", "distribution", "alpha", "records", "preread"},
                                      "does not apply to --trace"));
  LEASEKV_RETURN_IF_ERROR(CheckTraceSpeed());
  model::TraceOptions options = model::TraceOptionsFromFlags();
  options.needs_times = FlagIsSet("trace_speed") && FLAGS_trace_speed > 0;
  plan.sizes_from_trace = FLAGS_trace_sizes || !options.size_column.empty();
  if (plan.sizes_from_trace) {
    LEASEKV_RETURN_IF_ERROR(RefuseFlags({"value_size"}, "conflicts with the trace's sizes"));
  } else {
    options.value_size = plan.workload.value_bytes;
  }
  LEASEKV_ASSIGN_OR_RETURN(auto trace, model::OpenTrace(FLAGS_trace, options));
  plan.trace_speed = trace->timed() && plan.workload.rate == 0 ? FLAGS_trace_speed : 0;
  plan.workload_name = trace->Describe();
  auto source = std::make_unique<TraceSource>(
      std::move(trace),
      TraceSource::Options{plan.workload.depth, plan.trace_speed, plan.workload.verify},
      SystemClock());
  if (plan.trace_speed > 0 && !FlagIsSet("trace_speed")) {
    std::cerr << kProgram.name
              << ": following the trace's times; --trace_speed=N is N times faster\n";
  }
  plan.options.trace = source.get();
  plan.options.load = false;
  if (!FlagIsSet("operations")) plan.workload.operations = kUnlimited;
  return source;
}

Result<Options> ConnectionFromFlags() {
  Options options{.one_sided_gets = !FLAGS_get_by_request};
  LEASEKV_ASSIGN_OR_RETURN(options.timeout, ForFlag("timeout", ParseDuration(FLAGS_timeout)));
  if (options.timeout <= 0ns) return BadFlag("--timeout must be more than 0, such as 5s");
  if (const Status status = ParseTransport(FLAGS_transport, &options.transport); !status.ok()) {
    return BadFlag("--transport: ", status.message());
  }
  return options;
}

Result<TargetOpener> LeasekvOpener(const Workload& workload) {
  LEASEKV_ASSIGN_OR_RETURN(Options options, ConnectionFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(options.auth_token,
                           ForFlag("auth_token_file", ReadTokenFile(FLAGS_auth_token_file)));
  LEASEKV_ASSIGN_OR_RETURN(const uint64_t cache_bytes,
                           ForFlag("local_cache", ParseSize(FLAGS_local_cache)));
  if (cache_bytes != 0) {
    const Status made =
        LocalCache::Create({cache_bytes, FLAGS_leases_on_demand}, &options.local_cache);
    if (!made.ok()) return BadFlag("--local_cache: ", made.message());
  } else if (FLAGS_leases_on_demand) {
    return BadFlag("--leases_on_demand needs a --local_cache");
  }
  return [options, &workload,
          client = std::shared_ptr<Client>()]() mutable -> Result<std::unique_ptr<Target>> {
    if (client == nullptr || !FLAGS_shared_client) {
      LEASEKV_ASSIGN_OR_RETURN(client, OpenClient(FLAGS_server, options));
    }
    return MakeLeasekvTarget(client, workload);
  };
}

Result<TargetOpener> PeerOpener() {
  // There is no default address, so that a run cannot overwrite a production server by accident.
  if (!FlagIsSet("server")) {
    return BadFlag("--target=", FLAGS_target, " needs --server=HOST:PORT or --server=/SOCKET");
  }
  LEASEKV_ASSIGN_OR_RETURN(const Options options, ConnectionFromFlags());
  if (options.transport != Transport::kAuto && options.transport != Transport::kTcp) {
    return BadFlag("--transport=", FLAGS_transport, " is for --target=leasekv; drop it");
  }
  const auto open = FLAGS_target == "redis" ? OpenRedis : OpenMemcached;
  return [open, timeout = options.timeout] { return open(FLAGS_server, timeout); };
}

Result<TargetOpener> FloorOpener(const Workload& workload) {
  LEASEKV_RETURN_IF_ERROR(RefuseFlags({"server", "transport", "timeout", "trace", "ttl"},
                                      "does not apply to this --target"));
  return [&workload] { return OpenFloor(workload, /*checksum=*/FLAGS_target == "floor"); };
}

Result<TargetOpener> OpenerFromFlags(const Workload& workload) {
  if (FLAGS_target == "leasekv") return LeasekvOpener(workload);
  const bool peer = FLAGS_target == "memcached" || FLAGS_target == "redis";
  if (!peer && FLAGS_target != "floor" && FLAGS_target != "memcpy") {
    return BadFlag("--target takes leasekv, memcached, redis, floor or memcpy, not ",
                   Quote(FLAGS_target));
  }
  LEASEKV_RETURN_IF_ERROR(RefuseFlags(
      {"auth_token_file", "local_cache", "leases_on_demand", "get_by_request", "shared_client"},
      "is for --target=leasekv"));
  return peer ? PeerOpener() : FloorOpener(workload);
}

// Returns the exit status.
Result<int> Run(const std::vector<std::string>& arguments) {
  if (!arguments.empty()) {
    return BadFlag("unexpected argument ", Quote(arguments[0]),
                   "; name a workload with --workload=");
  }
  LEASEKV_ASSIGN_OR_RETURN(Plan plan, PlanFromFlags());
  LEASEKV_ASSIGN_OR_RETURN(const std::unique_ptr<TraceSource> trace, TraceFromFlags(plan));
  LEASEKV_ASSIGN_OR_RETURN(const TargetOpener open_target, OpenerFromFlags(plan.workload));
  LEASEKV_ASSIGN_OR_RETURN(
      const RunResult result,
      RunWorkload(plan.workload, plan.options, open_target, SystemClock(), std::cerr));
  if (trace) LEASEKV_RETURN_IF_ERROR(trace->status());
  std::cout << (FLAGS_json ? FormatJson(plan, result) : FormatTable(plan, result)) << std::flush;
  if (!std::cout) return SystemError("write the results");
  return result.errors > 0 ? kErrorsCountedExit : 0;
}

}  // namespace
}  // namespace leasekv::bench

int main(int argc, char** argv) {
  using leasekv::bench::kProgram;
  std::signal(SIGPIPE, SIG_IGN);  // A closed stdout is reported as an error.
  const auto exit_status = leasekv::bench::Run(leasekv::ParseCommandLine(kProgram, argc, argv));
  return exit_status.ok() ? *exit_status : leasekv::ReportError(kProgram, exit_status.status());
}
