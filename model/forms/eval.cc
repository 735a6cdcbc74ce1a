#include "model/forms/eval.h"

#include <array>
#include <cmath>
#include <nlohmann/json.hpp>
#include <vector>

#include "model/forms/cache_tree.h"
#include "model/forms/exact.h"
#include "model/forms/fields.h"
#include "model/forms/occupancy.h"
#include "model/forms/read_lease.h"
#include "model/forms/staged.h"

namespace leasekv::model {
namespace {

using Answer = nlohmann::ordered_json;

// A steeper law would take the rarest key's rate out of the range of a double.
constexpr Range kAlpha = {.most = 10};

// For the models that answer key by key.
constexpr Range kListedRecords = {.least = 1, .most = 1e6, .whole = true};

bool ListsRates(const Field& inputs) {
  inputs.Exclude("rates", {"records", "alpha", "rate"});
  if (!inputs.Has("rates") && !inputs.Has("records")) {
    inputs["rates"].Fault("is missing: give a list of the keys' rates, or records and alpha");
  }
  return inputs.Has("rates");
}

std::vector<double> ReadRates(const Field& inputs) {
  if (ListsRates(inputs)) return inputs["rates"].Numbers(kPositive);
  const size_t records = inputs["records"].Count(kListedRecords);
  const double alpha = inputs["alpha"].Number(kAlpha);
  return ZipfRates(records, alpha, inputs["rate"].Number(kPositive, 1));
}

// Returns one number for each key, even if the input has an error.
std::vector<double> ReadSizes(const Field& inputs, size_t keys) {
  std::vector<double> sizes = inputs["sizes"].Numbers(kPositive);
  if (sizes.size() != keys) {
    inputs["sizes"].Fault(
        StrCat("must have a size for each of the ", keys, " keys, not ", sizes.size()));
  }
  sizes.resize(keys);
  return sizes;
}

Popularity ReadPopularity(const Field& inputs) {
  inputs.Exclude("sizes", {"size"});
  const double size = inputs["size"].Number(kPositive, 1);
  if (ListsRates(inputs) || inputs.Has("sizes")) {
    const std::vector<double> rates = ReadRates(inputs);
    return ListedPopularity(rates, inputs.Has("sizes") ? ReadSizes(inputs, rates.size())
                                                       : std::vector<double>(rates.size(), size));
  }
  const uint64_t records = inputs["records"].Count();
  const double alpha = inputs["alpha"].Number(kAlpha);
  return ZipfPopularity(records, alpha, inputs["rate"].Number(kPositive, 1), size);
}

Result<Answer> HitsAnswer(const Result<KeyHits>& hits) {
  LEASEKV_RETURN_IF_ERROR(hits.status());
  return Answer{{"hit_ratio", hits->hit_ratio}, {"per_key", hits->per_key}};
}

// Tan, Zhang and Wang

Result<Answer> EvalOccupancy(const Field& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const double term = inputs["term"].Number(kNotNegative);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  const Occupancy occupancy = LeaseOccupancy(popularity, term);
  return Answer{{"mean", occupancy.mean},
                {"variance", occupancy.variance},
                {"miss_ratio", occupancy.miss_ratio}};
}

Result<Answer> EvalOptimalTerm(const Field& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const double capacity = inputs["capacity"].Number(kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  LEASEKV_ASSIGN_OR_RETURN(const double term, OptimalTerm(popularity, capacity));
  return Answer{{"term", term}, {"miss_ratio", LeaseOccupancy(popularity, term).miss_ratio}};
}

Result<Answer> EvalAsymptotic(const Field& inputs) {
  const double alpha = inputs["alpha"].Number({.least = 1, .open = true});
  const double eta = inputs["eta"].Number({.least = 1});
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return Answer{{"lru_over_static", LruOverStatic(alpha)},
                {"short_term_over_lru", ShortTermOverLru(alpha, eta)}};
}

Result<Answer> EvalFiniteLease(const Field& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs["capacity"].Count();
  const double term = inputs["term"].Number(kNotNegative);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(FiniteLease(rates, capacity, term));
}

// Gray and Cheriton

Result<ReadLeaseCosts> SolveReadLease(const Field& inputs) {
  const ReadLeaseSystem system = {
      .clients = inputs["clients"].Number(kCount),
      .read_rate = inputs["read_rate"].Number(kPositive),
      .write_rate = inputs["write_rate"].Number(kNotNegative),
      .sharers = inputs["sharers"].Number(kNotNegative),
      .term = inputs["term"].Number(kNotNegative),
      .propagation = inputs["m_prop"].Number(kNotNegative),
      .processing = inputs["m_proc"].Number(kNotNegative),
      .clock_uncertainty = inputs["epsilon"].Number(kNotNegative),
  };
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return ReadLease(system);
}

Result<Answer> EvalReadLease(const Field& inputs) {
  LEASEKV_ASSIGN_OR_RETURN(const ReadLeaseCosts costs, SolveReadLease(inputs));
  return Answer{
      {"effective_term", costs.effective_term},
      {"load", costs.load},
      {"load_without", costs.load_without},
      {"break_even_term", costs.break_even_term ? Answer(*costs.break_even_term) : Answer()}};
}

Result<Answer> EvalReadLeaseDelay(const Field& inputs) {
  LEASEKV_ASSIGN_OR_RETURN(const ReadLeaseCosts costs, SolveReadLease(inputs));
  return Answer{{"read_delay", costs.read_delay},
                {"write_delay", costs.write_delay},
                {"mean_delay", costs.mean_delay}};
}

// Berger, Henningsen, Ciucu and Schmitt

// These keep the last stage's timer within the range of a double.
constexpr Range kStageCount = {.least = 1, .most = 64, .whole = true};
constexpr Range kGrowth = {.least = 1e-3, .most = 1e3};

constexpr Range kErlangPhases = {.least = 1, .most = 1000, .whole = true};

Stages ReadStages(const Field& inputs) {
  return {inputs["stages"].Count(kStageCount), inputs["growth"].Number(kGrowth, Stages().growth)};
}

// A few bytes of input can ask for a huge timer. So this stops building timers as soon as their
// phases alone put the tree over its limit.
class TimerReader {
 public:
  std::vector<Timer> ReadStaged(const Field& cache, Stages stages) {
    const double term = cache["term"].Number(kPositive);
    if (!Admit(stages.count, cache["stages"])) return {};
    return StagedTimers(stages, term);
  }

  Timer Read(const Field& timer) {
    timer.Exclude("moves", {"mean", "phases"});
    if (timer.Has("start") || timer.Has("moves")) {
      return {timer["start"].Numbers({.most = 1}), timer["moves"].Table(kAnyNumber)};
    }
    const double mean = timer["mean"].Number(kPositive);
    const size_t phases = timer["phases"].Count(kErlangPhases, 1);
    return Admit(phases, timer["phases"]) ? Timer::Erlang(mean, phases) : Timer();
  }

 private:
  bool Admit(size_t phases, const Field& field) {
    phases_ += phases;
    if (phases_ <= kMostTreeStates) return true;
    field.Fault(StrCat("takes the caches over the limit of ", kMostTreeStates,
                       " states; use fewer caches, stages or phases"));
    return false;
  }

  size_t phases_ = 0;
};

CacheTree::Source ReadSource(const Field& source) {
  std::string name = source["name"].Text();
  source.Exclude("rate", {"d0", "d1"});
  if (source.Has("rate") || !(source.Has("d0") || source.Has("d1"))) {
    return {std::move(name), ArrivalProcess::Poisson(source["rate"].Number(kPositive))};
  }
  return {std::move(name), {source["d0"].Table(kAnyNumber), source["d1"].Table(kNotNegative)}};
}

CacheTree::Feed ReadFeed(const Field& item) {
  if (item.is_text()) return {item.Text()};
  const Field feed = item.Object();
  return {feed["name"].Text(), feed["share"].Number({.most = 1}, 1)};
}

CacheTree::Cache ReadCache(const Field& fields, TimerReader& timers) {
  CacheTree::Cache cache = {.name = fields["name"].Text(),
                            .show_misses = fields["show_misses"].Flag()};
  fields["from"].ForEach("names or objects",
                         [&](const Field& feed) { cache.from.push_back(ReadFeed(feed)); });
  fields.Exclude("timers", {"stages", "term", "growth"});
  if (fields.Has("timers")) {
    for (const Field& timer : fields["timers"].Objects()) {
      cache.timers.push_back(timers.Read(timer));
    }
  } else {
    cache.timers = timers.ReadStaged(fields, ReadStages(fields));
  }
  return cache;
}

Result<Answer> StagedAnswer(const Popularity& popularity, Stages stages,
                            const Result<double>& term) {
  LEASEKV_RETURN_IF_ERROR(term.status());
  const Occupancy occupancy = StagedOccupancy(popularity, stages, *term);
  return Answer{{"term", *term},
                {"hit_ratio", occupancy.hit_ratio},
                {"mean", occupancy.mean},
                {"variance", occupancy.variance}};
}

Result<Answer> EvalStaged(const Field& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const Stages stages = ReadStages(inputs);
  inputs.Exclude("term", {"capacity"});
  const bool has_term = inputs.Has("term");
  const double given = inputs[has_term ? "term" : "capacity"].Number(kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  if (has_term) return StagedAnswer(popularity, stages, given);
  return StagedAnswer(popularity, stages, StagedTerm(popularity, stages, given));
}

Result<Answer> EvalBernstein(const Field& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const Stages stages = ReadStages(inputs);
  const double capacity = inputs["capacity"].Number(kPositive);
  const double epsilon = inputs["epsilon"].Number({.most = 1, .open = true});
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return StagedAnswer(popularity, stages, BernsteinTerm(popularity, stages, capacity, epsilon));
}

Result<Answer> EvalStagedLine(const Field& inputs) {
  const double rate = inputs["rate"].Number(kPositive);
  const double growth = inputs["growth"].Number(kGrowth, Stages().growth);
  TimerReader timers;
  std::vector<std::vector<Timer>> caches;
  for (const Field& cache : inputs["caches"].Objects()) {
    caches.push_back(timers.ReadStaged(cache, {cache["stages"].Count(kStageCount), growth}));
  }
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  const CacheTree line = CacheLine(rate, std::move(caches));
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<CacheFlow> flows, SolveCacheTree(line));
  std::vector<double> miss_rates(flows.size());
  for (size_t i = 0; i < flows.size(); ++i) miss_rates[i] = flows[i].miss_rate;
  return Answer{{"miss_rates", miss_rates}};
}

Result<Answer> EvalCacheTree(const Field& inputs) {
  CacheTree tree;
  TimerReader timers;
  for (const Field& source : inputs["sources"].Objects())
    tree.sources.push_back(ReadSource(source));
  for (const Field& cache : inputs["caches"].Objects())
    tree.caches.push_back(ReadCache(cache, timers));
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<CacheFlow> flows, SolveCacheTree(tree));
  Answer caches;
  for (size_t i = 0; i < flows.size(); ++i) {
    const CacheFlow& flow = flows[i];
    Answer& cache = caches[tree.caches[i].name];
    cache = {{"request_rate", flow.request_rate},
             {"miss_rate", flow.miss_rate},
             {"hit_ratio", flow.hit_ratio},
             {"occupancy", flow.occupancy}};
    if (tree.caches[i].show_misses) cache.update({{"d0", flow.misses.d0}, {"d1", flow.misses.d1}});
  }
  return caches;
}

// Kesidis

Result<KeyHits> Mru(std::span<const double> rates, size_t capacity) {
  return Kru(rates, capacity, 1);
}

template <Result<KeyHits> (*solve)(std::span<const double>, size_t)>
Result<Answer> EvalCache(const Field& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs["capacity"].Count();
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(solve(rates, capacity));
}

Result<Answer> EvalKru(const Field& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs["capacity"].Count();
  const size_t k = inputs["k"].Count();
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(Kru(rates, capacity, k));
}

Result<Answer> EvalSizedLru(const Field& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const std::vector<double> sizes = ReadSizes(inputs, rates.size());
  const double capacity = inputs["capacity"].Number(kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(SizedLru(rates, sizes, capacity));
}

Result<Answer> EvalRandomTree(const Field& inputs) {
  const Rows rates = inputs["rates"].Table(kNotNegative);
  const std::vector<double> capacities = inputs["capacities"].Numbers(kCount);
  if (capacities.size() != rates.size()) {
    inputs["capacities"].Fault(StrCat("must have a number for each of the ", rates.size(),
                                      " lists of rates, not ", capacities.size()));
  }
  inputs["rates"].ForEach("lists of numbers", [&](const Field& leaf) {
    if (leaf.Numbers(kNotNegative).size() == rates[0].size()) return;
    leaf.Fault(StrCat("must list the same ", rates[0].size(), " keys as the first leaf; give 0 ",
                      "for a key that it is never asked for"));
  });
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  std::vector<Leaf> leaves(rates.size());
  for (size_t q = 0; q < rates.size(); ++q)
    leaves[q] = {rates[q], static_cast<size_t>(capacities[q])};
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<double> root_holds, RandomTree(leaves));
  return Answer{{"root_holds", root_holds}};
}

struct Model {
  std::string_view name;
  Result<Answer> (*evaluate)(const Field& inputs);
};

constexpr std::array kModels = {
    Model{"occupancy", EvalOccupancy},
    Model{"optimal_term", EvalOptimalTerm},
    Model{"asymptotic", EvalAsymptotic},
    Model{"finite_lease", EvalFiniteLease},
    Model{"read_lease", EvalReadLease},
    Model{"read_lease_delay", EvalReadLeaseDelay},
    Model{"staged", EvalStaged},
    Model{"bernstein", EvalBernstein},
    Model{"staged_line", EvalStagedLine},
    Model{"cache_tree", EvalCacheTree},
    Model{"lru", EvalCache<Lru>},
    Model{"mru", EvalCache<Mru>},
    Model{"kru", EvalKru},
    Model{"climb", EvalCache<Climb>},
    Model{"random", EvalCache<RandomEviction>},
    Model{"fifo", EvalCache<RandomEviction>},
    Model{"sized_lru", EvalSizedLru},
    Model{"random_tree", EvalRandomTree},
};

// JSON has no infinity or NaN, and the library would write null in their place.
Status CheckFinite(const Answer& value, std::string_view name) {
  if (value.is_number() && !std::isfinite(value.get<double>())) {
    return Error(Code::kInvalidArgument, name,
                 " is beyond the range of a double: give less extreme inputs");
  }
  if (!value.is_structured()) return {};
  for (auto part = value.begin(); part != value.end(); ++part) {
    LEASEKV_RETURN_IF_ERROR(CheckFinite(*part, value.is_object() ? part.key() : name));
  }
  return {};
}

}  // namespace

Result<std::string> Evaluate(std::string_view case_json) {
  LEASEKV_ASSIGN_OR_RETURN(const Field fields, Field::Parse(case_json));
  for (const char* member : {"id", "expected", "inputs"}) fields.Allow(member);
  const std::string name = fields["model"].Text();
  LEASEKV_RETURN_IF_ERROR(fields.Finish());
  const Field inputs = fields["inputs"].Object();
  LEASEKV_RETURN_IF_ERROR(fields.FirstFault());

  std::vector<std::string> names;
  for (const Model& model : kModels) {
    if (model.name == name) {
      LEASEKV_ASSIGN_OR_RETURN(const Answer answer, model.evaluate(inputs));
      LEASEKV_RETURN_IF_ERROR(CheckFinite(answer, "the answer"));
      return answer.dump(2) + "\n";
    }
    names.emplace_back(model.name);
  }
  return Error(Code::kInvalidArgument, "unknown model ", Quote(name), Suggestion(name, names));
}

}  // namespace leasekv::model
