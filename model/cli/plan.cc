#include <algorithm>
#include <cmath>

#include "common/number_text.h"
#include "common/units.h"
#include "model/caches/disk_ring.h"
#include "model/caches/replay.h"
#include "model/cli/answer.h"
#include "model/cli/commands.h"
#include "model/plan/memory.h"
#include "model/plan/miniature.h"

namespace leasekv::model {
namespace {

bool AsksAboutDisk(const PlanOptions& options) {
  return options.disk_bytes || (options.memory_bytes && options.hit_ratio);
}

Result<Answer> PlanForZipf(const PlanOptions& options) {
  if (AsksAboutDisk(options)) {
    return Error(Code::kInvalidArgument, "a plan with a disk needs a --trace; ",
                 "with --records, give only one of --hit_ratio and --memory");
  }
  const ZipfOptions& zipf = options.traffic.zipf;
  LEASEKV_RETURN_IF_ERROR(GenerateZipf(zipf).status());  // Checks the flags.
  const Popularity popularity =
      options.ycsb ? YcsbPopularity(zipf.records) : ZipfPopularity(zipf.records, zipf.alpha);
  const uint32_t value_bytes = options.traffic.trace.value_size.value_or(kDefaultValueBytes);
  const uint64_t record_bytes = RecordBytes(options.key_bytes, value_bytes);

  Answer answer{StrCat(zipf.records, " records of ", FormatSize(value_bytes), ", ",
                       options.ycsb ? "YCSB's Zipfian" : StrCat("Zipf ", Exact(zipf.alpha))),
                {options.memory_bytes.value_or(0)}};
  if (options.hit_ratio) {
    LEASEKV_ASSIGN_OR_RETURN(const double records,
                             RecordsForHitRatio(options.policy, popularity, *options.hit_ratio));
    const double room = records * static_cast<double>(record_bytes) + 1;
    if (room > static_cast<double>(RoomIn(kMostMemory))) {
      return Error(Code::kInvalidArgument, "that hit ratio takes more than ",
                   FormatSize(kMostMemory),
                   " of memory; lower --hit_ratio, --records or --value_size");
    }
    answer.size.memory_bytes = MemoryFor(room);
  }
  answer.records = std::min(zipf.records, RoomIn(answer.size.memory_bytes) / record_bytes);
  LEASEKV_ASSIGN_OR_RETURN(
      answer.prediction,
      PredictInMiniature(options.policy, popularity, static_cast<double>(answer.records)));
  return answer;
}

Answer AnswerOf(const PlanOptions& options, const Run& run, ServerSize size, std::string source) {
  const CacheState state = run.cache->State();
  const bool evicted = state.lost_records > 0;
  return {.source = std::move(source),
          .size = size,
          .records = state.records,
          .prediction = {1 - run.MissRatio(), evicted ? state.term : std::nullopt,
                         Ratio(*state.renewals, run.requests)},
          .usable_hit_ratio = run.UsableHitRatio(),
          .disk_hit_ratio = AsksAboutDisk(options)
                                ? std::optional(Ratio(state.disk_hits, run.reads))
                                : std::nullopt,
          .ample = {MemoryFor(static_cast<double>(state.most_used) + 1),
                    RoundedSize(static_cast<double>(DiskRing::AmpleFor(state.disk_written_bytes)))},
          .request_name = run.reads == run.requests ? "GET" : "request"};
}

// Reads the trace once, and replays it through a server of each size.
Result<std::vector<Answer>> ReplayWith(const PlanOptions& options,
                                       const std::vector<ServerSize>& sizes) {
  // Where values vary in size, their overhead differs from this by a few bytes.
  const uint32_t value_bytes = options.traffic.trace.value_size.value_or(kDefaultValueBytes);
  const uint32_t overhead = RecordBytes(options.key_bytes, value_bytes) - value_bytes;
  Replay replay(/*seed=*/1, options.rate);
  for (const ServerSize size : sizes) {
    const Capacity room{RoomIn(size.memory_bytes), Capacity::Unit::kBytes};
    LEASEKV_RETURN_IF_ERROR(replay.Add(options.policy, room, {size.disk_bytes, overhead}));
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
    answers.push_back(AnswerOf(options, run, sizes[answers.size()], source));
  }
  return answers;
}

Result<Answer> Predict(const PlanOptions& options, ServerSize size) {
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<Answer> answers, ReplayWith(options, {size}));
  return answers[0];
}

// `best` is the answer for a server with no limit to what was sought.
Status RefuseHitRatio(const PlanOptions& options, const Answer& best) {
  const bool holds_nothing = options.memory_bytes && best.records == 0;
  return Error(Code::kInvalidArgument, "no ", options.memory_bytes ? "disk" : "memory",
               " gives this trace a ", best.usable_hit_ratio ? "usable " : "", "hit ratio above ",
               Fixed(std::floor(best.CountedHitRatio() * 1e4) / 1e4, 4),
               holds_nothing ? ", since a record must fit in memory first; raise --memory"
                             : ", since a read misses until its key is stored; lower --hit_ratio "
                               "or give a longer trace");
}

// Finds how large the `sought` part of `size` must be for the hit ratio. Each pass tries several
// sizes between one that is too small and one that is enough.
Result<Answer> Search(const PlanOptions& options, ServerSize size, uint64_t ServerSize::*sought) {
  constexpr int kSteps = 8;
  size.*sought = kMostMemory;
  LEASEKV_ASSIGN_OR_RETURN(Answer enough, Predict(options, size));
  if (enough.CountedHitRatio() < *options.hit_ratio) return RefuseHitRatio(options, enough);
  enough.size.*sought = std::min(enough.ample.*sought, kMostMemory);

  const auto bytes_of = [&](const Answer& answer) {
    return static_cast<double>(answer.size.*sought);
  };
  double too_small = kLeastMemory / 1.02;
  while (bytes_of(enough) > 1.03 * too_small) {
    const double ratio = bytes_of(enough) / too_small;
    std::vector<ServerSize> sizes;
    for (int step = 1; step < kSteps; ++step) {
      size.*sought = RoundedSize(too_small * std::pow(ratio, 1.0 * step / kSteps));
      sizes.push_back(size);
    }
    LEASEKV_ASSIGN_OR_RETURN(const std::vector<Answer> answers, ReplayWith(options, sizes));
    for (const Answer& answer : answers) {
      if (answer.CountedHitRatio() >= *options.hit_ratio) {
        enough = answer;
        break;
      }
      too_small = bytes_of(answer);
    }
  }
  return enough;
}

Result<Answer> PlanForTrace(const PlanOptions& options) {
  const ServerSize given{options.memory_bytes.value_or(0), options.disk_bytes.value_or(0)};
  if (!options.hit_ratio) return Predict(options, given);
  if (!options.traffic.Repeatable()) {
    return Error(Code::kInvalidArgument,
                 "--hit_ratio reads the trace several times; give it as a file");
  }
  if (!options.memory_bytes) return Search(options, given, &ServerSize::memory_bytes);
  LEASEKV_ASSIGN_OR_RETURN(Answer without_disk, Predict(options, given));
  if (without_disk.CountedHitRatio() >= *options.hit_ratio) return without_disk;
  return Search(options, given, &ServerSize::disk_bytes);
}

}  // namespace

Status Plan(const PlanOptions& options) {
  LEASEKV_ASSIGN_OR_RETURN(const Answer answer, options.traffic.path.empty()
                                                    ? PlanForZipf(options)
                                                    : PlanForTrace(options));
  fputs((options.json ? AnswerAsJson : AnswerAsTable)(answer, options.rate).c_str(), stdout);
  return {};
}

}  // namespace leasekv::model
