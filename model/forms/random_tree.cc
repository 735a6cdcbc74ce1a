#include "model/forms/random_tree.h"

#include <algorithm>

#include "model/forms/key_sets.h"

namespace leasekv::model {
namespace {

size_t RequestedKeys(const Leaf& leaf) {
  return leaf.rates.size() - std::count(leaf.rates.begin(), leaf.rates.end(), 0.0);
}

struct LeafState {
  double probability = 0;
  double miss_rate = 0;
  double missed_last = 0;  // The chance of this state, and that the root's key came from here.
};

// In the order of ForEachSet.
std::vector<LeafState> ListStates(const Leaf& leaf) {
  const RankedKeys ranked(leaf.rates);
  std::vector<LeafState> states;
  double total = 0;
  ForEachSet(RequestedKeys(leaf), leaf.capacity, [&](std::span<const size_t> members) {
    states.push_back({ranked.RelativeProduct(members), ranked.RateOutside(members)});
    total += states.back().probability;
  });
  for (LeafState& state : states) state.probability /= total;
  return states;
}

// Visits every joint state of `leaves`, given the probability and the miss rate of the leaves
// before them. Returns the sum over those states of probability / total miss rate.
double ShareOutMisses(std::span<std::vector<LeafState>> leaves, double probability,
                      double miss_rate) {
  if (leaves.empty()) return probability / miss_rate;
  double sum = 0;
  for (LeafState& state : leaves.front()) {
    const double part = ShareOutMisses(leaves.subspan(1), probability * state.probability,
                                       miss_rate + state.miss_rate);
    state.missed_last += part * state.miss_rate;
    sum += part;
  }
  return sum;
}

}  // namespace

Result<std::vector<double>> RandomTree(std::span<const Leaf> leaves) {
  // A leaf with room for all of its keys never misses, so it sends nothing to the root.
  std::vector<const Leaf*> missing;
  double joint_states = 1;
  for (const Leaf& leaf : leaves) {
    const size_t keys = RequestedKeys(leaf);
    if (leaf.capacity >= keys) continue;
    missing.push_back(&leaf);
    const double sets = CountSets(keys, leaf.capacity);
    joint_states *= sets;
    if (joint_states > kMostJointStates ||
        sets * static_cast<double>(leaf.capacity) > kMostLeafCells) {
      return Error(Code::kInvalidArgument, "too large to solve exactly: the limit is ",
                   kMostJointStates, " ways to fill the leaves, and ", kMostLeafCells,
                   " for one leaf's ways times its capacity; use fewer keys or leaves");
    }
  }
  if (missing.empty()) {
    return Error(Code::kInvalidArgument, "no leaf ever misses, so the root sees no request: ",
                 "make one of the capacities less than the number of keys");
  }

  std::vector<std::vector<LeafState>> states(missing.size());
  for (size_t q = 0; q < missing.size(); ++q) states[q] = ListStates(*missing[q]);
  ShareOutMisses(states, 1, 0);

  // A leaf is reversible, so each key in it is equally likely to be the one that came last.
  std::vector<double> root_holds(missing.front()->rates.size());
  for (size_t q = 0; q < missing.size(); ++q) {
    const Leaf& leaf = *missing[q];
    const RankedKeys ranked(leaf.rates);
    auto state = states[q].begin();
    ForEachSet(RequestedKeys(leaf), leaf.capacity, [&](std::span<const size_t> members) {
      const double each = state++->missed_last / static_cast<double>(leaf.capacity);
      for (const size_t key : members) root_holds[ranked.Original(key)] += each;
    });
  }
  return root_holds;
}

}  // namespace leasekv::model
