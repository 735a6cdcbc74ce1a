#pragma once

// Berger et al.'s exact method for one key in a network of staged caches. If a cache's requests are
// a Markov arrival process and its timers are phase-type, its misses are such a process too.

#include <string>
#include <vector>

#include "common/result.h"
#include "model/forms/staged.h"

namespace leasekv::model {

// The limit on states, summed over the caches. A cache has (1 + the phases of its timers) x (the
// phases of its input) states.
inline constexpr size_t kMostTreeStates = 4096;

using Rows = std::vector<std::vector<double>>;

// Rates between phases: those of d1 bring a request and those of d0 do not. The rows of d0 + d1 sum
// to 0.
struct ArrivalProcess {
  static ArrivalProcess Poisson(double rate) { return {{{-rate}}, {{rate}}}; }

  Rows d0;
  Rows d1;
};

// A phase-type time. It begins in a phase drawn from `start`, and changes phase at the rates in
// `moves`. What a row of `moves` lacks to sum to 0 is the rate at which it runs out.
struct Timer {
  // Exponential with one phase, and ever closer to a fixed time with more.
  static Timer Erlang(double mean, size_t phases = 1);

  std::vector<double> start;
  Rows moves;
};

// The timers of R_k.
std::vector<Timer> StagedTimers(Stages stages, double term);

struct CacheTree {
  struct Source {
    std::string name;
    ArrivalProcess requests;
  };

  // A source's requests or an earlier cache's misses, each taken with the chance `share`.
  struct Feed {
    std::string name;
    double share = 1;
  };

  // A miss enters the first stage, a hit moves up if it can, and a timeout moves down or out. Each
  // of these starts the stage's timer afresh.
  struct Cache {
    std::string name;
    std::vector<Feed> from;  // Merged. No two may stem from one source: they must be independent.
    std::vector<Timer> timers;  // One for each stage.
    bool show_misses = false;
  };

  std::vector<Source> sources;
  std::vector<Cache> caches;
};

struct CacheFlow {
  double request_rate = 0;
  double miss_rate = 0;
  double hit_ratio = 0;
  double occupancy = 0;   // The share of time for which the key is cached.
  ArrivalProcess misses;  // Empty without show_misses.
};

// The flow through each cache. All of the tree is checked before any of it is solved.
Result<std::vector<CacheFlow>> SolveCacheTree(const CacheTree& tree);

// Poisson requests into the first cache, and each one's misses into the next.
CacheTree CacheLine(double rate, std::vector<std::vector<Timer>> caches);

}  // namespace leasekv::model
