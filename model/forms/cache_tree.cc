#include "model/forms/cache_tree.h"

#include <Eigen/Core>
#include <map>
#include <utility>

#include "model/forms/tree_check.h"

namespace leasekv::model {
namespace {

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
  LEASEKV_RETURN_IF_ERROR(CheckCacheTree(tree));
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
