#include <algorithm>
#include <cmath>

#include "common/number_text.h"
#include "common/units.h"
#include "model/caches/replay.h"
#include "model/cli/commands.h"
#include "model/plan/memory.h"
#include "model/plan/miniature.h"
#include "server/lease/term_controller.h"

namespace leasekv::model {
namespace {

struct Answer {
  std::string source;
  uint64_t memory_bytes = 0;
  uint64_t records = 0;  // How many records fit in that memory.
  Prediction prediction;
  uint64_t most_used_bytes = 0;
  std::string_view request_name = "GET";
};

Result<Answer> PlanForZipf(const PlanOptions& options) {
  const ZipfOptions& zipf = options.traffic.zipf;
  LEASEKV_RETURN_IF_ERROR(GenerateZipf(zipf).status());  // Checks the flags.
  const Popularity popularity =
      options.ycsb ? YcsbPopularity(zipf.records) : ZipfPopularity(zipf.records, zipf.alpha);
  const uint32_t value_bytes = options.traffic.trace.value_size.value_or(kDefaultValueBytes);
  const uint64_t record_bytes = RecordBytes(options.key_bytes, value_bytes);

  Answer answer{StrCat(zipf.records, " records of ", FormatSize(value_bytes), ", ",
                       options.ycsb ? "YCSB's Zipfian" : StrCat("Zipf ", Exact(zipf.alpha))),
                options.memory_bytes};
  if (options.hit_ratio) {
    LEASEKV_ASSIGN_OR_RETURN(const double records,
                             RecordsForHitRatio(options.policy, popularity, *options.hit_ratio));
    const double room = records * static_cast<double>(record_bytes) + 1;
    if (room > static_cast<double>(RoomIn(kMostMemory))) {
      return Error(Code::kInvalidArgument, "that hit ratio takes more than ",
                   FormatSize(kMostMemory),
                   " of memory; lower --hit_ratio, --records or --value_size");
    }
    answer.memory_bytes = MemoryFor(room);
  }
  answer.records = std::min(zipf.records, RoomIn(answer.memory_bytes) / record_bytes);
  LEASEKV_ASSIGN_OR_RETURN(
      answer.prediction,
      PredictInMiniature(options.policy, popularity, static_cast<double>(answer.records)));
  return answer;
}

// Reads the trace once, and replays it through a server of each size.
Result<std::vector<Answer>> ReplayWith(const PlanOptions& options,
                                       const std::vector<uint64_t>& memories) {
  Replay replay(/*seed=*/1, options.rate);
  for (const uint64_t memory : memories) {
    LEASEKV_RETURN_IF_ERROR(replay.Add(options.policy, {RoomIn(memory), Capacity::Unit::kBytes}));
  }
  std::vector<Request> records;
  const auto serve = [&](std::span<const Request> batch) {
    records.assign(batch.begin(), batch.end());
    for (Request& record : records) {
      if (record.op == Op::kAppend) continue;
      const uint64_t key_bytes = record.size_includes_key ? 0 : options.key_bytes;
      record.size =
          std::min<uint64_t>(RecordBytes(key_bytes, record.size, record.ttl != 0ns), UINT32_MAX);
    }
    replay.Serve(records);
  };
  LEASEKV_ASSIGN_OR_RETURN(const std::string source, options.traffic.Play(/*sized=*/true, serve));

  std::vector<Answer> answers;
  for (const Run& run : replay.runs()) {
    const CacheState state = run.cache->State();
    const bool evicted = state.lost_records > 0;
    answers.push_back({source,
                       memories[answers.size()],
                       state.records,
                       {1 - run.MissRatio(), evicted ? state.term : std::nullopt,
                        static_cast<double>(*state.renewals) / static_cast<double>(run.requests)},
                       state.most_used,
                       run.reads == run.requests ? "GET" : "request"});
  }
  return answers;
}

// Each pass tries several sizes between one that is too small and one that is enough.
Result<Answer> PlanForTrace(const PlanOptions& options) {
  constexpr int kSteps = 8;
  if (options.hit_ratio && !options.traffic.Repeatable()) {
    return Error(Code::kInvalidArgument,
                 "--hit_ratio reads the trace several times; give it as a file");
  }
  LEASEKV_ASSIGN_OR_RETURN(
      std::vector<Answer> answers,
      ReplayWith(options, {options.hit_ratio ? kMostMemory : options.memory_bytes}));
  Answer enough = answers[0];
  if (!options.hit_ratio) return enough;
  if (enough.prediction.hit_ratio < *options.hit_ratio) {
    return Error(
        Code::kInvalidArgument, "no memory gives this trace a hit ratio above ",
        Fixed(std::floor(enough.prediction.hit_ratio * 1e4) / 1e4, 4),
        ", since a read misses until its key is stored; lower --hit_ratio or give a longer trace");
  }
  const auto room_of = [](uint64_t memory) { return static_cast<double>(RoomIn(memory)); };
  double too_small = room_of(kLeastMemory) / 1.02;
  enough.memory_bytes = MemoryFor(static_cast<double>(enough.most_used_bytes) + 1);
  while (room_of(enough.memory_bytes) > 1.03 * too_small) {
    const double ratio = room_of(enough.memory_bytes) / too_small;
    std::vector<uint64_t> memories;
    for (int step = 1; step < kSteps; ++step) {
      memories.push_back(MemoryFor(too_small * std::pow(ratio, 1.0 * step / kSteps)));
    }
    LEASEKV_ASSIGN_OR_RETURN(answers, ReplayWith(options, memories));
    for (const Answer& answer : answers) {
      if (answer.prediction.hit_ratio >= *options.hit_ratio) {
        enough = answer;
        break;
      }
      too_small = room_of(answer.memory_bytes);
    }
  }
  return enough;
}

double TermSeconds(const Prediction& prediction, double rate) {
  return std::min(prediction.term.value_or(0) / rate,
                  Seconds(server::TermController::kLongestTerm));
}

std::string JsonOf(const Answer& answer, double rate) {
  const Prediction& prediction = answer.prediction;
  return StrCat(R"({"memory_bytes":)", answer.memory_bytes, R"(,"records":)", answer.records,
                R"(,"hit_ratio":)", Fixed(prediction.hit_ratio, 6), R"(,"lease_term_s":)",
                prediction.term ? Exact(TermSeconds(prediction, rate)) : "null",
                R"(,"renewals_per_s":)", Exact(prediction.renewals_per_request * rate), "}\n");
}

// Formats the size exactly, as a value for --memory.
std::string MemoryFlag(uint64_t bytes) {
  for (const auto& [unit, name] : {std::pair(kGiB, "GiB"), {kMiB, "MiB"}, {kKiB, "KiB"}}) {
    if (bytes % unit == 0) return StrCat(bytes / unit, name);
  }
  return StrCat(bytes);
}

std::string TableOf(const Answer& answer, double rate) {
  const Prediction& prediction = answer.prediction;
  const double seconds = TermSeconds(prediction, rate);
  return StrCat(answer.source, "; ", Fixed(rate, rate < 10 ? 2 : 0), " ", answer.request_name,
                "s a second\n\n", "memory      ", FormatSize(answer.memory_bytes),
                " (--memory=", MemoryFlag(answer.memory_bytes), "), which holds ", answer.records,
                " records\n", "hit ratio   ", Fixed(prediction.hit_ratio, 4), "\n", "lease term  ",
                prediction.term ? Fixed(seconds, seconds < 10 ? 3 : 0) + "s"
                                : "keeps growing, since nothing is evicted",
                "\n", "renewals    ", Fixed(prediction.renewals_per_request * rate, 0),
                " a second, ", Fixed(prediction.renewals_per_request, 3), " for each ",
                answer.request_name, "\n");
}

}  // namespace

Status Plan(const PlanOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const Answer answer, options.traffic.path.empty()
                                                    ? PlanForZipf(options)
                                                    : PlanForTrace(options));
  fputs((options.json ? JsonOf : TableOf)(answer, options.rate).c_str(), stdout);
  return {};
}

}  // namespace leasekv::model
