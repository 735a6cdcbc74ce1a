#include "model/forms/cache_tree.h"

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <set>
#include <utility>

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

// The rate at which a timer runs out from the phase that has this row of moves.
double ExpiryRate(const std::vector<double>& moves) {
  const double rounding_error = -1e-14 * *std::min_element(moves.begin(), moves.end());
  return -Sum(moves) > rounding_error ? -Sum(moves) : 0;
}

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

// Checks that a tree is small enough to solve, that its matrices are what they claim to be, and
// that each cache's chain has a single steady state.
class TreeChecker {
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

using Eigen::Index;
using Eigen::MatrixXd;
using Eigen::VectorXd;

// An ArrivalProcess. The diagonal of `hidden` follows from the rest, so it is never read.
struct Process {
  Index Phases() const { return hidden.rows(); }

  MatrixXd hidden;
  MatrixXd arrivals;
};

MatrixXd ToMatrix(const Rows& rows) {
  MatrixXd matrix(rows.size(), rows.size());
  for (Index i = 0; i < matrix.rows(); ++i) {
    for (Index j = 0; j < matrix.cols(); ++j) matrix(i, j) = rows[i][j];
  }
  return matrix;
}

ArrivalProcess ToRows(const Process& process) {
  const Rows zero(process.Phases(), std::vector<double>(process.Phases()));
  ArrivalProcess rows = {zero, zero};
  for (Index i = 0; i < process.Phases(); ++i) {
    for (Index j = 0; j < process.Phases(); ++j) {
      rows.d1[i][j] = process.arrivals(i, j);
      if (i != j) rows.d0[i][j] = process.hidden(i, j);
      rows.d0[i][i] -= rows.d1[i][j] + (i != j ? rows.d0[i][j] : 0);
    }
  }
  return rows;
}

// Adds the Kronecker product of `outer` and `inner` to `sum`.
void AddKronecker(const MatrixXd& outer, const MatrixXd& inner, MatrixXd& sum) {
  const Index size = inner.rows();
  for (Index j = 0; j < outer.cols(); ++j) {
    for (Index i = 0; i < outer.rows(); ++i) {
      if (outer(i, j) != 0) sum.block(i * size, j * size, size, size) += outer(i, j) * inner;
    }
  }
}

// The rates of two chains that run side by side.
MatrixXd KroneckerSum(const MatrixXd& a, const MatrixXd& b) {
  MatrixXd sum = MatrixXd::Zero(a.rows() * b.rows(), a.rows() * b.rows());
  AddKronecker(a, MatrixXd::Identity(b.rows(), b.rows()), sum);
  AddKronecker(MatrixXd::Identity(a.rows(), a.rows()), b, sum);
  return sum;
}

Process Merge(const Process& a, const Process& b) {
  return {KroneckerSum(a.hidden, b.hidden), KroneckerSum(a.arrivals, b.arrivals)};
}

// Keeps a share of the arrivals. One that is sent to another cache still changes the phase.
Process Thin(const Process& process, double share) {
  return {process.hidden + (1 - share) * process.arrivals, share * process.arrivals};
}

// A cache's own moves. Phase 0 is "out", and the phases of each stage's timer follow.
struct CacheMoves {
  MatrixXd by_time;  // Rates.
  MatrixXd on_hit;   // Probabilities, as is the next.
  MatrixXd on_miss;
};

CacheMoves MovesOf(const std::vector<Timer>& timers) {
  std::vector<Index> first_phase = {1};
  for (const Timer& timer : timers) first_phase.push_back(first_phase.back() + timer.start.size());
  const MatrixXd zero = MatrixXd::Zero(first_phase.back(), first_phase.back());
  CacheMoves moves = {zero, zero, zero};
  const auto enter = [&](MatrixXd& matrix, Index from, size_t stage, double weight) {
    Index to = first_phase[stage];
    for (const double chance : timers[stage].start) matrix(from, to++) += weight * chance;
  };
  enter(moves.on_miss, 0, 0, 1);
  for (size_t stage = 0; stage < timers.size(); ++stage) {
    Index from = first_phase[stage];
    for (const std::vector<double>& row : timers[stage].moves) {
      Index to = first_phase[stage];
      for (const double rate : row) moves.by_time(from, to++) = rate;
      if (stage == 0) {
        moves.by_time(from, 0) = ExpiryRate(row);
      } else {
        enter(moves.by_time, from, stage - 1, ExpiryRate(row));
      }
      enter(moves.on_hit, from++, std::min(stage + 1, timers.size() - 1), 1);
    }
  }
  return moves;
}

// The process of misses, whose states are pairs of a cache phase and a request phase. Hits and
// timeouts are hidden transitions. A request while the key is not cached is a miss.
Process Misses(const Process& requests, const std::vector<Timer>& timers) {
  const CacheMoves cache = MovesOf(timers);
  Process misses;
  misses.hidden = KroneckerSum(cache.by_time, requests.hidden);
  AddKronecker(cache.on_hit, requests.arrivals, misses.hidden);
  misses.arrivals = MatrixXd::Zero(misses.Phases(), misses.Phases());
  AddKronecker(cache.on_miss, requests.arrivals, misses.arrivals);
  return misses;
}

// Finds the stationary distribution by the algorithm of Grassmann, Taksar and Heyman. The stages'
// rates differ by powers of ten, so some probabilities are tiny. Unlike LU decomposition, this
// algorithm never subtracts, so they stay accurate. State 0 must be reachable from every state.
VectorXd SteadyState(MatrixXd rates) {
  const Index states = rates.rows();
  VectorXd leaving(states);
  for (Index last = states - 1; last > 0; --last) {
    leaving(last) = rates.row(last).head(last).sum();
    // Stages only reach their neighbours, so most of the matrix stays zero.
    Index top = 0;
    while (top < last && rates(top, last) == 0) ++top;
    for (Index to = 0; to < last; ++to) {
      if (rates(last, to) == 0) continue;
      rates.col(to).segment(top, last - top) +=
          rates(last, to) / leaving(last) * rates.col(last).segment(top, last - top);
    }
  }
  VectorXd steady = VectorXd::Zero(states);
  steady(0) = 1;
  for (Index state = 1; state < states; ++state) {
    steady(state) = steady.head(state).dot(rates.col(state).head(state)) / leaving(state);
    steady /= 1 + steady(state);
  }
  return steady;
}

CacheFlow Flow(const Process& requests, const Process& misses) {
  const VectorXd steady = SteadyState(misses.hidden + misses.arrivals);
  const VectorXd rate_in_phase = requests.arrivals.rowwise().sum();
  CacheFlow flow;
  double hit_rate = 0;
  for (Index state = 0; state < steady.size(); ++state) {
    const bool cached = state >= requests.Phases();
    (cached ? hit_rate : flow.miss_rate) +=
        steady(state) * rate_in_phase(state % requests.Phases());
    if (cached) flow.occupancy += steady(state);
  }
  flow.request_rate = hit_rate + flow.miss_rate;
  flow.hit_ratio = hit_rate / flow.request_rate;
  return flow;
}

}  // namespace

Timer Timer::Erlang(double mean, size_t phases) {
  const double rate = static_cast<double>(phases) / mean;
  Timer timer = {std::vector<double>(phases), Rows(phases, std::vector<double>(phases))};
  timer.start[0] = 1;
  for (size_t i = 0; i < phases; ++i) {
    timer.moves[i][i] = -rate;
    if (i + 1 < phases) timer.moves[i][i + 1] = rate;
  }
  return timer;
}

std::vector<Timer> StagedTimers(Stages stages, double term) {
  std::vector<Timer> timers(stages.count);
  for (Timer& timer : timers) {
    timer = Timer::Erlang(term);
    term *= stages.growth;
  }
  return timers;
}

Result<std::vector<CacheFlow>> SolveCacheTree(const CacheTree& tree) {
  TreeChecker checker;
  for (const auto& source : tree.sources) LEASEKV_RETURN_IF_ERROR(checker.AddSource(source));
  for (const auto& cache : tree.caches) LEASEKV_RETURN_IF_ERROR(checker.AddCache(cache));

  std::map<std::string, Process> streams;
  for (const auto& [name, requests] : tree.sources) {
    streams[name] = {ToMatrix(requests.d0), ToMatrix(requests.d1)};
  }
  std::vector<CacheFlow> flows;
  for (const CacheTree::Cache& cache : tree.caches) {
    Process requests = {MatrixXd::Zero(1, 1), MatrixXd::Zero(1, 1)};
    for (const auto& [name, share] : cache.from) {
      requests = Merge(requests, Thin(streams[name], share));
    }
    const Process& misses = streams[cache.name] = Misses(requests, cache.timers);
    flows.push_back(Flow(requests, misses));
    if (cache.show_misses) flows.back().misses = ToRows(misses);
  }
  return flows;
}

CacheTree CacheLine(double rate, std::vector<std::vector<Timer>> caches) {
  std::string previous = "requests";
  CacheTree line = {.sources = {{previous, ArrivalProcess::Poisson(rate)}}};
  for (size_t i = 0; i < caches.size(); ++i) {
    line.caches.push_back({StrCat(i), {{previous}}, std::move(caches[i])});
    previous = line.caches.back().name;
  }
  return line;
}

}  // namespace leasekv::model
