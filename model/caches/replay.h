#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "common/number_text.h"
#include "common/result.h"
#include "model/caches/cache.h"

namespace leasekv::model {

// One policy at one capacity, and its counts so far.
struct Run {
  std::string policy;
  Capacity capacity;
  std::unique_ptr<Cache> cache;
  uint64_t requests = 0;
  uint64_t reads = 0;
  uint64_t misses = 0;
  uint64_t pages = 0;   // The reads that belong to prompts.
  double used_sum = 0;  // The occupancy after each batch, times the batch's length.

  double MissRatio() const { return Ratio(misses, reads); }
  double HitRatio() const { return Ratio(reads - misses, reads); }
  // Only a trace of prompts has one.
  std::optional<double> UsableHitRatio() const {
    return pages == 0 ? std::nullopt : std::optional(Ratio(cache->usable_hits(), pages));
  }
  double MeanUsed() const { return used_sum / static_cast<double>(requests); }
};

// Serves the same requests to several caches, so that a trace is read once.
class Replay {
 public:
  explicit Replay(uint64_t seed, double rate = kDefaultRate) : seed_(seed), rate_(rate) {}

  Status Add(const std::string& policy, Capacity capacity, Disk disk = {});

  // A cache whose capacity is a number of records sees every record with size 1, even after an
  // append.
  void Serve(std::span<const Request> requests);

  std::span<const Run> runs() const { return runs_; }

 private:
  uint64_t seed_;
  double rate_;
  std::vector<Run> runs_;
  std::vector<Request> unsized_;
};

}  // namespace leasekv::model
