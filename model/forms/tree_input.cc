#include "model/forms/tree_input.h"

#include <utility>

namespace leasekv::model {
namespace {

// These keep the last stage's timer within the range of a double.
constexpr Range kStageCount = {.least = 1, .most = 64, .whole = true};
constexpr Range kGrowth = {.least = 1e-3, .most = 1e3};

constexpr Range kErlangPhases = {.least = 1, .most = 1000, .whole = true};

// `phases` counts those of the timers read so far. An Erlang timer's matrix is far larger than its
// text, so a tree that has no chance must be stopped before it is built.
Timer ReadTimer(Fields& timer, size_t& phases) {
  timer.Exclude("moves", {"mean", "phases"});
  if (timer.Has("start") || timer.Has("moves")) {
    return {timer.Numbers("start", {.most = 1}), timer.Table("moves", kAnyNumber)};
  }
  const double mean = timer.Number("mean", kPositive);
  const size_t count = timer.Count("phases", kErlangPhases, 1);
  phases += count;
  if (phases <= kMostTreeStates) return Timer::Erlang(mean, count);
  timer.Fault("phases", StrCat("takes the tree over the limit of ", kMostTreeStates,
                               " states; use fewer caches, stages or phases"));
  return {};
}

CacheTree::Source ReadSource(Fields& source) {
  std::string name = source.Text("name");
  source.Exclude("rate", {"d0", "d1"});
  if (source.Has("rate") || !(source.Has("d0") || source.Has("d1"))) {
    return {std::move(name), ArrivalProcess::Poisson(source.Number("rate", kPositive))};
  }
  return {std::move(name), {source.Table("d0", kAnyNumber), source.Table("d1", kNotNegative)}};
}

CacheTree::Cache ReadCache(Fields& fields, size_t& phases) {
  CacheTree::Cache cache = {.name = fields.Text("name"), .show_misses = fields.Flag("show_misses")};
  for (Fields& feed : fields.NamedObjects("from")) {
    cache.from.push_back({feed.Text("name"), feed.Number("share", {.most = 1}, 1)});
  }
  fields.Exclude("timers", {"stages", "term", "growth"});
  if (fields.Has("timers")) {
    for (Fields& timer : fields.Objects("timers")) cache.timers.push_back(ReadTimer(timer, phases));
  } else {
    const Stages stages = ReadStages(fields);
    cache.timers = StagedTimers(stages, fields.Number("term", kPositive));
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
  std::vector<std::vector<Timer>> caches;
  for (Fields& cache : inputs.Objects("caches")) {
    const Stages stages = {cache.Count("stages", kStageCount), growth};
    caches.push_back(StagedTimers(stages, cache.Number("term", kPositive)));
  }
  return CacheLine(rate, std::move(caches));
}

CacheTree ReadCacheTree(Fields& inputs) {
  CacheTree tree;
  size_t phases = 0;
  for (Fields& source : inputs.Objects("sources")) tree.sources.push_back(ReadSource(source));
  for (Fields& cache : inputs.Objects("caches")) tree.caches.push_back(ReadCache(cache, phases));
  return tree;
}

}  // namespace leasekv::model
