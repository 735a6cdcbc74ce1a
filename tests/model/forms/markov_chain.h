#pragma once

#include <cmath>
#include <functional>
#include <map>
#include <utility>
#include <vector>

namespace leasekv::model {

// A continuous-time chain, found by following its moves from one state and solved by Gaussian
// elimination. It shares nothing with the models that it checks.
class MarkovChain {
 public:
  using State = std::vector<int>;
  using Move = std::function<void(const State& to, double rate)>;

  MarkovChain(const State& start, const std::function<void(const State&, const Move&)>& moves)
      : states_{start} {
    std::map<State, size_t> index = {{start, 0}};
    std::map<std::pair<size_t, size_t>, double> rates;
    for (size_t from = 0; from < states_.size(); ++from) {
      moves(State(states_[from]), [&](const State& to, double rate) {
        const auto [entry, added] = index.emplace(to, states_.size());
        if (added) states_.push_back(to);
        rates[{from, entry->second}] += rate;
      });
    }
    // A balance equation for each state but the first, whose place goes to the sum of all.
    const size_t size = states_.size();
    std::vector<std::vector<double>> equations(size, std::vector<double>(size + 1));
    for (const auto& [ends, rate] : rates) {
      equations[ends.second][ends.first] += rate;
      equations[ends.first][ends.first] -= rate;
    }
    equations[0].assign(size + 1, 1);
    Solve(std::move(equations));
  }

  // In the steady state.
  double Mean(const std::function<double(const State&)>& value) const {
    double mean = 0;
    for (size_t i = 0; i < states_.size(); ++i) mean += steady_[i] * value(states_[i]);
    return mean;
  }

 private:
  void Solve(std::vector<std::vector<double>> equations) {
    const size_t size = equations.size();
    for (size_t pivot = 0; pivot < size; ++pivot) {
      for (size_t row = pivot + 1; row < size; ++row) {
        if (std::abs(equations[row][pivot]) > std::abs(equations[pivot][pivot])) {
          equations[row].swap(equations[pivot]);
        }
      }
      for (size_t row = 0; row < size; ++row) {
        const double factor = equations[row][pivot] / equations[pivot][pivot];
        if (row == pivot || factor == 0) continue;
        for (size_t i = pivot; i <= size; ++i) equations[row][i] -= factor * equations[pivot][i];
      }
    }
    for (size_t i = 0; i < size; ++i) steady_.push_back(equations[i][size] / equations[i][i]);
  }

  std::vector<State> states_;
  std::vector<double> steady_;
};

}  // namespace leasekv::model
