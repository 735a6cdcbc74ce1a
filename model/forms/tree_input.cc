#include "model/forms/tree_input.h"

#include <utility>

namespace leasekv::model {
namespace {

// These keep the last stage's timer within the range of a double.
constexpr Range kStageCount = {.least = 1, .most = 64, .whole = true};
constexpr Range kGrowth = {.least = 1e-3, .most = 1e3};

constexpr Range kErlangPhases = {.least = 1, .most = 1000, .whole = true};

// A few bytes of input can ask for a huge timer. So this stops building timers as soon as their
// phases alone put the tree over its limit.
class TimerReader {
 public:
  std::vector<Timer> ReadStaged(Fields& cache, Stages stages) {
    const double term = cache.Number("term", kPositive);
    if (!Admit(stages.count, cache, "stages")) return {};
    return StagedTimers(stages, term);
  }

  Timer Read(Fields& timer) {
    timer.Exclude("moves", {"mean", "phases"});
    if (timer.Has("start") || timer.Has("moves")) {
      return {timer.Numbers("start", {.most = 1}), timer.Table("moves", kAnyNumber)};
    }
    const double mean = timer.Number("mean", kPositive);
    const size_t phases = timer.Count("phases", kErlangPhases, 1);
    return Admit(phases, timer, "phases") ? Timer::Erlang(mean, phases) : Timer();
  }

 private:
  bool Admit(size_t phases, Fields& fields, const std::string& name) {
    phases_ += phases;
    if (phases_ <= kMostTreeStates) return true;
    fields.Fault(name, StrCat("takes the caches over the limit of ", kMostTreeStates,
                              " states; use fewer caches, stages or phases"));
    return false;
  }

  size_t phases_ = 0;
};

CacheTree::Source ReadSource(Fields& source) {
  std::string name = source.Text("name");
  source.Exclude("rate", {"d0", "d1"});
  if (source.Has("rate") || !(source.Has("d0") || source.Has("d1"))) {
    return {std::move(name), ArrivalProcess::Poisson(source.Number("rate", kPositive))};
  }
  return {std::move(name), {source.Table("d0", kAnyNumber), source.Table("d1", kNotNegative)}};
}

CacheTree::Cache ReadCache(Fields& fields, TimerReader& timers) {
  CacheTree::Cache cache = {.name = fields.Text("name"), .show_misses = fields.Flag("show_misses")};
  for (Fields& feed : fields.NamedObjects("from")) {
    cache.from.push_back({feed.Text("name"), feed.Number("share", {.most = 1}, 1)});
  }
  fields.Exclude("timers", {"stages", "term", "growth"});
  if (fields.Has("timers")) {
    for (Fields& timer : fields.Objects("timers")) cache.timers.push_back(timers.Read(timer));
  } else {
    cache.timers = timers.ReadStaged(fields, ReadStages(fields));
  }
  return cache;
}

}  // namespace

Stages ReadStages(Fields& inputs) {
  return {inputs.Count("stages", kStageCount), inputs.Number("growth", kGrowth, Stages().growth)};
}

CacheTree ReadCacheLine(Fields& inputs) {
  const double rate = inputs.Number("rate", kPositive);
  const double growth = inputs.Number("growth", kGrowth, Stages().growth);
  TimerReader timers;
  std::vector<std::vector<Timer>> caches;
  for (Fields& cache : inputs.Objects("caches")) {
    caches.push_back(timers.ReadStaged(cache, {cache.Count("stages", kStageCount), growth}));
  }
  return CacheLine(rate, std::move(caches));
}

CacheTree ReadCacheTree(Fields& inputs) {
  CacheTree tree;
  TimerReader timers;
  for (Fields& source : inputs.Objects("sources")) tree.sources.push_back(ReadSource(source));
  for (Fields& cache : inputs.Objects("caches")) tree.caches.push_back(ReadCache(cache, timers));
  return tree;
}

}  // namespace leasekv::model
