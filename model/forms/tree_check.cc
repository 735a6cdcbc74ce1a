#include "model/forms/tree_check.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <set>

#include "common/number_text.h"

namespace leasekv::model {
namespace {

// Sums are compared loosely enough for numbers that were typed to seven digits.
constexpr double kTolerance = 1e-6;

template <typename... Parts>
Status Invalid(const Parts&... parts) {
  return Error(Code::kInvalidArgument, parts...);
}

double Sum(const std::vector<double>& row) { return std::accumulate(row.begin(), row.end(), 0.0); }

enum class Diagonal { kRate, kMinusRateOfLeaving };

Status CheckRates(const Rows& rows, size_t phases, Diagonal diagonal, const std::string& name) {
  const auto full = [phases](const std::vector<double>& row) { return row.size() == phases; };
  if (phases == 0 || rows.size() != phases || !std::all_of(rows.begin(), rows.end(), full)) {
    return Invalid(name, " must be ", phases, " by ", phases,
                   ", a row and a column for each phase");
  }
  for (size_t i = 0; i < phases; ++i) {
    for (size_t j = 0; j < phases; ++j) {
      if (rows[i][j] < 0 && (i != j || diagonal == Diagonal::kRate)) {
        return Invalid(name, "[", i, "][", j, "] is a rate, so it must be at least 0");
      }
    }
  }
  return {};
}

// Whether every phase has a path to one of `goals`.
template <typename Predicate>
bool AllLeadTo(std::vector<size_t> goals, size_t phases, const Predicate& has_move) {
  std::vector<bool> leads(phases);
  for (const size_t goal : goals) leads[goal] = true;
  for (size_t next = 0; next < goals.size(); ++next) {
    for (size_t phase = 0; phase < phases; ++phase) {
      if (leads[phase] || !has_move(phase, goals[next])) continue;
      leads[phase] = true;
      goals.push_back(phase);
    }
  }
  return goals.size() == phases;
}

Status CheckSource(const ArrivalProcess& process, const std::string& owner) {
  const size_t phases = process.d0.size();
  LEASEKV_RETURN_IF_ERROR(
      CheckRates(process.d0, phases, Diagonal::kMinusRateOfLeaving, owner + ": d0"));
  LEASEKV_RETURN_IF_ERROR(CheckRates(process.d1, phases, Diagonal::kRate, owner + ": d1"));
  double requests = 0;
  for (size_t i = 0; i < phases; ++i) {
    const double sum = Sum(process.d0[i]) + Sum(process.d1[i]);
    if (std::abs(sum) > kTolerance * std::abs(process.d0[i][i])) {
      return Invalid(owner, ": row ", i, " of d0 + d1 must sum to 0; make d0[", i, "][", i, "] ",
                     Decimal(process.d0[i][i] - sum));
    }
    requests += Sum(process.d1[i]);
  }
  if (requests == 0) return Invalid(owner, " sends no requests: give d1 a rate above 0");
  const auto forward = [&](size_t i, size_t j) { return process.d0[i][j] + process.d1[i][j] > 0; };
  const auto backward = [&](size_t i, size_t j) { return forward(j, i); };
  if (!AllLeadTo({0}, phases, forward) || !AllLeadTo({0}, phases, backward)) {
    return Invalid(owner, ": d0 and d1 must let every phase reach every other");
  }
  return {};
}

Status CheckTimer(const Timer& timer, const std::string& name) {
  const size_t phases = timer.start.size();
  if (std::abs(Sum(timer.start) - 1) > kTolerance ||
      *std::min_element(timer.start.begin(), timer.start.end()) < 0) {
    return Invalid(name, ".start must be probabilities that sum to 1");
  }
  LEASEKV_RETURN_IF_ERROR(
      CheckRates(timer.moves, phases, Diagonal::kMinusRateOfLeaving, name + ".moves"));
  std::vector<size_t> expiring;
  for (size_t i = 0; i < phases; ++i) {
    if (Sum(timer.moves[i]) > kTolerance * std::abs(timer.moves[i][i])) {
      return Invalid(name, ".moves[", i, "] must sum to 0 or less: its diagonal entry is minus ",
                     "the rate of leaving the phase");
    }
    if (ExpiryRate(timer.moves[i]) > 0) expiring.push_back(i);
  }
  if (!AllLeadTo(expiring, phases, [&](size_t i, size_t j) { return timer.moves[i][j] > 0; })) {
    return Invalid(name, " can run for ever: every phase must lead to a row of moves whose sum ",
                   "is below 0");
  }
  return {};
}

// What is known, before solving, of the sources' requests and the caches' misses.
class Streams {
 public:
  Status AddSource(const CacheTree::Source& source) {
    LEASEKV_RETURN_IF_ERROR(CheckSource(source.requests, "source " + Quote(source.name)));
    return Add(source.name, {static_cast<double>(source.requests.d0.size()), {source.name}});
  }

  Status AddCache(const CacheTree::Cache& cache) {
    const std::string owner = "cache " + Quote(cache.name);
    if (cache.from.empty() || cache.timers.empty()) {
      return Invalid(owner, " needs at least one feed and one timer");
    }
    Stream misses;
    for (size_t stage = 0; stage < cache.timers.size(); ++stage) {
      const Timer& timer = cache.timers[stage];
      LEASEKV_RETURN_IF_ERROR(CheckTimer(timer, StrCat(owner, ": timers[", stage, "]")));
      misses.phases += static_cast<double>(timer.start.size());
    }
    for (const CacheTree::Feed& feed : cache.from) {
      LEASEKV_RETURN_IF_ERROR(Merge(feed, owner, misses));
    }
    states_ += misses.phases;
    if (states_ > kMostTreeStates) {
      return Invalid("too large to solve exactly: the caches need at least ", Decimal(states_),
                     " states, and the limit is ", kMostTreeStates,
                     "; use fewer caches, stages or phases");
    }
    return Add(cache.name, std::move(misses));
  }

 private:
  struct Stream {
    double phases = 1;
    std::set<std::string> sources;
    double share_taken = 0;
  };

  Status Add(const std::string& name, Stream stream) {
    if (streams_.emplace(name, std::move(stream)).second) return {};
    return Invalid("the name ", Quote(name), " is used twice: give each source and cache its own");
  }

  Status Merge(const CacheTree::Feed& feed, const std::string& owner, Stream& merged) {
    const auto found = streams_.find(feed.name);
    if (found == streams_.end()) {
      return Invalid(owner, " is fed from ", Quote(feed.name), ", which is neither a source nor ",
                     "an earlier cache: list each cache after those that feed it");
    }
    Stream& stream = found->second;
    stream.share_taken += feed.share;
    if (feed.share <= 0 || stream.share_taken > 1 + kTolerance) {
      return Invalid("the shares taken from ", Quote(feed.name), " come to ",
                     Decimal(stream.share_taken), ": make each above 0 and their sum at most 1");
    }
    for (const std::string& source : stream.sources) {
      if (merged.sources.insert(source).second) continue;
      return Invalid(owner, " merges two feeds that stem from ", Quote(source), ", but only ",
                     "independent feeds can be merged exactly: give each a source of its own");
    }
    merged.phases *= stream.phases;
    return {};
  }

  std::map<std::string, Stream> streams_;
  double states_ = 0;
};

}  // namespace

Status CheckCacheTree(const CacheTree& tree) {
  Streams streams;
  for (const auto& source : tree.sources) LEASEKV_RETURN_IF_ERROR(streams.AddSource(source));
  for (const auto& cache : tree.caches) LEASEKV_RETURN_IF_ERROR(streams.AddCache(cache));
  return {};
}

double ExpiryRate(const std::vector<double>& moves) {
  const double rounding_error = -1e-14 * *std::min_element(moves.begin(), moves.end());
  return -Sum(moves) > rounding_error ? -Sum(moves) : 0;
}

}  // namespace leasekv::model
