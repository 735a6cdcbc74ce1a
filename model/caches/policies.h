#pragma once

// The reference caches. In each, a record has the size of its last write, and one that is larger
// than the capacity is not stored.

#include <cstdint>
#include <memory>
#include <optional>

#include "model/caches/cache.h"

namespace leasekv::model {

struct CacheSpec {
  Capacity capacity;
  std::optional<uint64_t> rank;  // The K in a policy's name.
  std::optional<double> term;    // The T in a policy's name, in requests.
  uint64_t seed = 1;
  double rate = kDefaultRate;
};

// Berger et al.: each stage's mean timer is this many times that of the stage below.
inline constexpr double kStageGrowth = 10;
inline constexpr uint64_t kMaxStages = 12;

// daemon.cc
std::unique_ptr<Cache> MakeStaged(const CacheSpec& spec);
std::unique_ptr<Cache> MakeLease(const CacheSpec& spec);

// classic.cc
std::unique_ptr<Cache> MakeLru(const CacheSpec& spec);
std::unique_ptr<Cache> MakeFifo(const CacheSpec& spec);
std::unique_ptr<Cache> MakeRandom(const CacheSpec& spec);
std::unique_ptr<Cache> MakeKru(const CacheSpec& spec);  // Without a rank, MRU.
std::unique_ptr<Cache> MakeKrp(const CacheSpec& spec);  // Without a rank, CLIMB.
std::unique_ptr<Cache> MakeSieve(const CacheSpec& spec);
std::unique_ptr<Cache> MakeS3Fifo(const CacheSpec& spec);
std::unique_ptr<Cache> MakeArc(const CacheSpec& spec);

// belady.cc
std::unique_ptr<Cache> MakeBelady(const CacheSpec& spec);

// timed.cc
std::unique_ptr<Cache> MakeStrictLease(const CacheSpec& spec);   // Needs a term.
std::unique_ptr<Cache> MakeStagedTimers(const CacheSpec& spec);  // Needs a rank.

}  // namespace leasekv::model
