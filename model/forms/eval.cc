#include "model/forms/eval.h"

#include <array>
#include <cmath>
#include <nlohmann/json.hpp>
#include <vector>

#include "model/forms/cache_tree.h"
#include "model/forms/fields.h"
#include "model/forms/lease_cache.h"
#include "model/forms/product_form.h"
#include "model/forms/random_tree.h"
#include "model/forms/ranked_caches.h"
#include "model/forms/read_lease.h"
#include "model/forms/staged.h"
#include "model/forms/tree_input.h"

namespace leasekv::model {
namespace {

using Answer = nlohmann::ordered_json;

// A steeper law would take the rarest key's rate out of the range of a double.
constexpr Range kAlpha = {.most = 10};

// For the models that answer key by key.
constexpr Range kListedRecords = {.least = 1, .most = 1e6, .whole = true};

bool ListsRates(Fields& inputs) {
  inputs.Exclude("rates", {"records", "alpha", "rate"});
  if (!inputs.Has("rates") && !inputs.Has("records")) {
    inputs.Fault("rates", "is missing: give a list of the keys' rates, or records and alpha");
  }
  return inputs.Has("rates");
}

std::vector<double> ReadRates(Fields& inputs) {
  if (ListsRates(inputs)) return inputs.Numbers("rates", kPositive);
  const size_t records = inputs.Count("records", kListedRecords);
  const double alpha = inputs.Number("alpha", kAlpha);
  return ZipfRates(records, alpha, inputs.Number("rate", kPositive, 1));
}

// Returns one number for each key, even if the input has an error.
std::vector<double> ReadSizes(Fields& inputs, size_t keys) {
  std::vector<double> sizes = inputs.Numbers("sizes", kPositive);
  if (sizes.size() != keys) {
    inputs.Fault("sizes",
                 StrCat("must have a size for each of the ", keys, " keys, not ", sizes.size()));
  }
  sizes.resize(keys);
  return sizes;
}

Popularity ReadPopularity(Fields& inputs) {
  inputs.Exclude("sizes", {"size"});
  const double size = inputs.Number("size", kPositive, 1);
  if (ListsRates(inputs) || inputs.Has("sizes")) {
    const std::vector<double> rates = ReadRates(inputs);
    return ListedPopularity(rates, inputs.Has("sizes") ? ReadSizes(inputs, rates.size())
                                                       : std::vector<double>(rates.size(), size));
  }
  const uint64_t records = inputs.Count("records");
  const double alpha = inputs.Number("alpha", kAlpha);
  return ZipfPopularity(records, alpha, inputs.Number("rate", kPositive, 1), size);
}

Result<Answer> HitsAnswer(const Result<KeyHits>& hits) {
  LEASEKV_RETURN_IF_ERROR(hits.status());
  return Answer{{"hit_ratio", hits->hit_ratio}, {"per_key", hits->per_key}};
}

// Tan, Zhang and Wang

Result<Answer> EvalOccupancy(Fields& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const double term = inputs.Number("term", kNotNegative);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  const Occupancy occupancy = LeaseOccupancy(popularity, term);
  return Answer{{"mean", occupancy.mean},
                {"variance", occupancy.variance},
                {"miss_ratio", occupancy.miss_ratio}};
}

Result<Answer> EvalOptimalTerm(Fields& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const double capacity = inputs.Number("capacity", kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  LEASEKV_ASSIGN_OR_RETURN(const double term, OptimalTerm(popularity, capacity));
  return Answer{{"term", term}, {"miss_ratio", LeaseOccupancy(popularity, term).miss_ratio}};
}

Result<Answer> EvalAsymptotic(Fields& inputs) {
  const double alpha = inputs.Number("alpha", {.least = 1, .open = true});
  const double eta = inputs.Number("eta", {.least = 1});
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return Answer{{"lru_over_static", LruOverStatic(alpha)},
                {"short_term_over_lru", ShortTermOverLru(alpha, eta)}};
}

Result<Answer> EvalFiniteLease(Fields& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs.Count("capacity");
  const double term = inputs.Number("term", kNotNegative);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(FiniteLease(rates, capacity, term));
}

// Gray and Cheriton

Result<ReadLeaseCosts> SolveReadLease(Fields& inputs) {
  const ReadLeaseSystem system = {
      .clients = inputs.Number("clients", kCount),
      .read_rate = inputs.Number("read_rate", kPositive),
      .write_rate = inputs.Number("write_rate", kNotNegative),
      .sharers = inputs.Number("sharers", kNotNegative),
      .term = inputs.Number("term", kNotNegative),
      .propagation = inputs.Number("m_prop", kNotNegative),
      .processing = inputs.Number("m_proc", kNotNegative),
      .clock_uncertainty = inputs.Number("epsilon", kNotNegative),
  };
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return ReadLease(system);
}

Result<Answer> EvalReadLease(Fields& inputs) {
  LEASEKV_ASSIGN_OR_RETURN(const ReadLeaseCosts costs, SolveReadLease(inputs));
  return Answer{
      {"effective_term", costs.effective_term},
      {"load", costs.load},
      {"load_without", costs.load_without},
      {"break_even_term", costs.break_even_term ? Answer(*costs.break_even_term) : Answer()}};
}

Result<Answer> EvalReadLeaseDelay(Fields& inputs) {
  LEASEKV_ASSIGN_OR_RETURN(const ReadLeaseCosts costs, SolveReadLease(inputs));
  return Answer{{"read_delay", costs.read_delay},
                {"write_delay", costs.write_delay},
                {"mean_delay", costs.mean_delay}};
}

// Berger, Henningsen, Ciucu and Schmitt

Result<Answer> StagedAnswer(const Popularity& popularity, Stages stages,
                            const Result<double>& term) {
  LEASEKV_RETURN_IF_ERROR(term.status());
  const Occupancy occupancy = StagedOccupancy(popularity, stages, *term);
  return Answer{{"term", *term},
                {"hit_ratio", occupancy.hit_ratio},
                {"mean", occupancy.mean},
                {"variance", occupancy.variance}};
}

Result<Answer> EvalStaged(Fields& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const Stages stages = ReadStages(inputs);
  inputs.Exclude("term", {"capacity"});
  const bool has_term = inputs.Has("term");
  const double given = inputs.Number(has_term ? "term" : "capacity", kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  if (has_term) return StagedAnswer(popularity, stages, given);
  return StagedAnswer(popularity, stages, StagedTerm(popularity, stages, given));
}

Result<Answer> EvalBernstein(Fields& inputs) {
  const Popularity popularity = ReadPopularity(inputs);
  const Stages stages = ReadStages(inputs);
  const double capacity = inputs.Number("capacity", kPositive);
  const double epsilon = inputs.Number("epsilon", {.most = 1, .open = true});
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return StagedAnswer(popularity, stages, BernsteinTerm(popularity, stages, capacity, epsilon));
}

Result<Answer> EvalStagedLine(Fields& inputs) {
  const CacheTree line = ReadCacheLine(inputs);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<CacheFlow> flows, SolveCacheTree(line));
  std::vector<double> miss_rates(flows.size());
  for (size_t i = 0; i < flows.size(); ++i) miss_rates[i] = flows[i].miss_rate;
  return Answer{{"miss_rates", miss_rates}};
}

Result<Answer> EvalCacheTree(Fields& inputs) {
  const CacheTree tree = ReadCacheTree(inputs);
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
Result<Answer> EvalCache(Fields& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs.Count("capacity");
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(solve(rates, capacity));
}

Result<Answer> EvalKru(Fields& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const size_t capacity = inputs.Count("capacity");
  const size_t k = inputs.Count("k");
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(Kru(rates, capacity, k));
}

Result<Answer> EvalSizedLru(Fields& inputs) {
  const std::vector<double> rates = ReadRates(inputs);
  const std::vector<double> sizes = ReadSizes(inputs, rates.size());
  const double capacity = inputs.Number("capacity", kPositive);
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  return HitsAnswer(SizedLru(rates, sizes, capacity));
}

Result<Answer> EvalRandomTree(Fields& inputs) {
  const Rows rates = inputs.Table("rates", kNotNegative);
  const std::vector<double> capacities = inputs.Numbers("capacities", kCount);
  if (capacities.size() != rates.size()) {
    inputs.Fault("capacities", StrCat("must have a number for each of the ", rates.size(),
                                      " lists of rates, not ", capacities.size()));
  }
  for (size_t q = 1; q < rates.size(); ++q) {
    if (rates[q].size() == rates[0].size()) continue;
    inputs.Fault(StrCat("rates[", q, "]"),
                 StrCat("must list the same ", rates[0].size(), " keys as the first leaf; give 0 ",
                        "for a key that it is never asked for"));
  }
  LEASEKV_RETURN_IF_ERROR(inputs.Finish());
  std::vector<Leaf> leaves(rates.size());
  for (size_t q = 0; q < rates.size(); ++q)
    leaves[q] = {rates[q], static_cast<size_t>(capacities[q])};
  LEASEKV_ASSIGN_OR_RETURN(const std::vector<double> root_holds, RandomTree(leaves));
  return Answer{{"root_holds", root_holds}};
}

struct Model {
  std::string_view name;
  Result<Answer> (*evaluate)(Fields& inputs);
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
  LEASEKV_ASSIGN_OR_RETURN(Fields fields, Fields::Parse(case_json));
  fields.Allow("id");
  fields.Allow("expected");
  fields.Allow("inputs");
  const std::string name = fields.Text("model");
  LEASEKV_RETURN_IF_ERROR(fields.Finish());
  Fields inputs = fields.Object("inputs");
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
