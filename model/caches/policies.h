#pragma once

// The reference caches. In each, a record has the size of its last write, and one that is larger
// than the capacity is not stored.

#include <cstdint>
#include <memory>
#include <optional>
#include <string_view>
#include <vector>

#include "model/caches/cache.h"

namespace leasekv::model {

struct CacheSpec {
  Capacity capacity;
  std::optional<uint64_t> rank;  // The K in a policy's name.
  std::optional<double> term;    // The T in a policy's name, in requests.
  uint64_t seed = 1;
  double rate = kDefaultRate;
  Disk disk;
};

struct NamedPolicy {
  std::string_view pattern;  // A name, then ":K" for a rank and ":T" for a term.
  std::unique_ptr<Cache> (*make)(const CacheSpec&);
  std::string_view summary;
  uint64_t max_rank = UINT32_MAX;
};

template <typename Policy>
std::unique_ptr<Cache> Make(const CacheSpec& spec) {
  return std::make_unique<Policy>(spec);
}

std::vector<NamedPolicy> DaemonPolicies();   // daemon.cc
std::vector<NamedPolicy> ClassicPolicies();  // classic.cc
std::vector<NamedPolicy> OfflinePolicies();  // belady.cc
std::vector<NamedPolicy> TimedPolicies();    // timed.cc

}  // namespace leasekv::model
