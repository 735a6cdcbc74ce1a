#include "bench/runner.h"

#include <unistd.h>

#include <algorithm>
#include <future>
#include <latch>
#include <vector>

namespace leasekv::bench {
namespace {

// How many of `total` fall to the threads before `thread`, in an even split.
uint64_t ShareBefore(uint64_t total, uint64_t threads, uint64_t thread) {
  return total / threads * thread + std::min(total % threads, thread);
}

void AddDifference(const Counters& before, const Counters& after, Counters* sum) {
  for (const auto field : {&Counters::gets, &Counters::local_hits, &Counters::reads,
                           &Counters::messages, &Counters::warm_gets, &Counters::warm_reads,
                           &Counters::renewed_keys, &Counters::reconnects}) {
    sum->*field += after.*field - before.*field;
  }
}

std::string Progress(uint64_t done, uint64_t total, Duration elapsed) {
  const auto rate = static_cast<uint64_t>(static_cast<double>(done) / Seconds(elapsed));
  return StrCat(done, total == kUnlimited ? "" : StrCat(" of ", total), " operations in ",
                FormatDuration(elapsed), ", ", rate, " ops/s");
}

class Runner {
 public:
  Runner(const Workload& workload, const RunOptions& options, Clock& clock, std::ostream& log)
      : workload_(workload),
        options_(options),
        clock_(clock),
        failures_(log),
        inserts_(workload.records) {}

  Status Connect(const TargetOpener& open_target) {
    for (uint64_t thread = 0; thread < workload_.threads; ++thread) {
      LEASEKV_ASSIGN_OR_RETURN(std::unique_ptr<Target> target, open_target());
      // A server that has just started makes its first calls wait.
      std::string value;
      Status first_call = target->Get("leasekv-bench-probe", &value);
      if (!first_call.ok() && !first_call.IsNotFound()) return first_call;
      // Processes with the same seed must still write different values, or a torn read would go
      // unnoticed.
      const Random stamps(options_.seed + getpid(), ~thread);
      workers_.push_back(
          std::make_unique<Worker>(std::move(target), workload_, stamps, clock_, failures_));
      if (options_.trace != nullptr) trace_shares_.emplace_back(*options_.trace);
    }
    return {};
  }

  Result<RunResult> Run() {
    if (options_.load) LEASEKV_RETURN_IF_ERROR(Load().status());
    if (options_.preread) LEASEKV_RETURN_IF_ERROR(Preread().status());
    if (options_.warmup_operations > 0) {
      LEASEKV_RETURN_IF_ERROR(RunMix("warm up", options_.warmup_operations, 0ns, 0).status());
    }
    if (workload_.warmup_time > 0ns && workload_.operations > 0) {
      LEASEKV_RETURN_IF_ERROR(
          RunMix("warm up", kUnlimited, workload_.warmup_time, workload_.rate).status());
    }

    std::vector<Counters> before;
    before.reserve(ClientCount());
    for (size_t i = 0; i < ClientCount(); ++i) before.push_back(workers_[i]->target().counters());
    RunResult result;
    LEASEKV_ASSIGN_OR_RETURN(
        result.measured, RunMix("run", workload_.operations, workload_.duration, workload_.rate));
    for (size_t i = 0; i < ClientCount(); ++i) {
      AddDifference(before[i], workers_[i]->target().counters(), &result.counters);
    }

    Target& target = workers_.front()->target();
    result.transport = target.transport();
    result.errors = failures_.count();
    result.stopped_early = failures_.server_lost();
    if (!result.stopped_early) result.lease_term_s = target.LeaseTermSeconds();
    return result;
  }

 private:
  size_t ClientCount() const { return options_.shared_client ? 1 : workers_.size(); }

  uint64_t Share(uint64_t total, uint64_t thread) const {
    return ShareBefore(total, workers_.size(), thread + 1) -
           ShareBefore(total, workers_.size(), thread);
  }

  // The load and the preread are not timed, so they use batches whatever --depth says.
  uint64_t LoadDepth() const {
    constexpr uint64_t kBatchBytes = 256 * kKiB;
    constexpr uint64_t kBatchKeys = 64;
    return std::clamp<uint64_t>(kBatchBytes / (workload_.value_bytes + 1), 1, kBatchKeys);
  }

  Result<Measurements> Load() {
    return RunPhase("load", workload_.records, [&](Worker& worker, uint64_t thread) {
      const uint64_t first = ShareBefore(workload_.records, workers_.size(), thread);
      SequentialSource source(Operation::Kind::kUpdate, first, workload_.key_format);
      return worker.Run(source,
                        {.operations = Share(workload_.records, thread), .depth = LoadDepth()});
    });
  }

  Result<Measurements> Preread() {
    return RunPhase("preread", workload_.records * workers_.size(), [&](Worker& worker, uint64_t) {
      SequentialSource source(Operation::Kind::kRead, 0, workload_.key_format);
      return worker.Run(source, {.operations = workload_.records, .depth = LoadDepth()});
    });
  }

  Result<Measurements> RunMix(std::string_view phase, uint64_t operations, Duration duration,
                              double rate) {
    const uint64_t first_stream = std::exchange(next_stream_, next_stream_ + workers_.size());
    const double gap_ns = rate > 0 ? 1e9 / rate : 0;
    return RunPhase(phase, operations, [&](Worker& worker, uint64_t thread) {
      WorkloadSource mix(workload_, inserts_, Random(options_.seed, first_stream + thread));
      OperationSource* source = &mix;
      if (options_.trace != nullptr) source = &trace_shares_[thread];
      // The threads take turns, so that arrivals are even and not in bursts.
      return worker.Run(*source,
                        {.operations = Share(operations, thread),
                         .depth = workload_.depth,
                         .duration = duration,
                         .interval_ns = gap_ns * static_cast<double>(workers_.size()),
                         .offset_ns = gap_ns * static_cast<double>(thread * workload_.depth)});
    });
  }

  // Runs `part` on a thread for each worker, and shows the progress until all are done.
  Result<Measurements> RunPhase(std::string_view phase, uint64_t operations,
                                const std::function<Measurements(Worker&, uint64_t thread)>& part) {
    const uint64_t completed_before = Completed();
    const Instant start = clock_.Now();
    std::latch all_started(static_cast<std::ptrdiff_t>(workers_.size()));
    bool abandoned = false;
    std::vector<std::optional<Measurements>> by_thread(workers_.size());
    std::vector<std::future<void>> parts;
    parts.reserve(workers_.size());
    try {
      for (uint64_t thread = 0; thread < workers_.size(); ++thread) {
        parts.push_back(std::async(std::launch::async, [&, thread] {
          all_started.arrive_and_wait();
          if (!abandoned) by_thread[thread] = part(*workers_[thread], thread);
        }));
      }
    } catch (const std::system_error& failure) {
      abandoned = true;
      all_started.count_down(static_cast<std::ptrdiff_t>(workers_.size() - parts.size()));
      return Error(Code::kUnavailable, "cannot start thread ", parts.size() + 1, ": ",
                   failure.code().message(), "; lower --threads, or raise ulimit -u and -v");
    }
    // A terminal gets one line that is redrawn, and a file gets a line now and then.
    const bool terminal = options_.log_is_terminal;
    const std::string_view erase_line = terminal ? "\x1b[K" : "";
    for (std::future<void>& running : parts) {
      while (running.wait_for(terminal ? 250ms : 5s) == std::future_status::timeout) {
        const std::string progress =
            Progress(Completed() - completed_before, operations, clock_.Now() - start);
        failures_.Print(StrCat(erase_line, phase, ": ", progress, terminal ? "\r" : "\n"));
      }
      running.get();
    }
    failures_.Print(erase_line);
    Measurements total;
    for (const std::optional<Measurements>& measured : by_thread) total.Merge(*measured);
    return total;
  }

  uint64_t Completed() const {
    uint64_t completed = 0;
    for (const auto& worker : workers_) completed += worker->completed();
    return completed;
  }

  const Workload& workload_;
  const RunOptions& options_;
  Clock& clock_;
  Failures failures_;
  // Kept off the cache line of the flag in failures_, which every operation reads.
  alignas(64) InsertSequence inserts_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::vector<TraceShare> trace_shares_;  // A prompt may last from one phase into the next.
  uint64_t next_stream_ = 0;
};

}  // namespace

Result<RunResult> RunWorkload(const Workload& workload, const RunOptions& options,
                              const TargetOpener& open_target, Clock& clock, std::ostream& log) {
  Runner runner(workload, options, clock, log);
  LEASEKV_RETURN_IF_ERROR(runner.Connect(open_target));
  return runner.Run();
}

}  // namespace leasekv::bench
