#pragma once

#include <cstdint>
#include <limits>
#include <string_view>

#include "bench/record_key.h"
#include "common/clock.h"
#include "common/result.h"
#include "common/units.h"
#include "proto/limits.h"

namespace leasekv::bench {

enum class Distribution {
  kYcsb,  // YCSB's "zipfian": ranks out of 10^10, hashed onto the records.
  kZipf,  // Plain Zipf over the records.
  kUniform,
  kLatest,
};

// Between a Distribution and "ycsb", "zipf", "uniform" or "latest".
std::string_view DistributionName(Distribution distribution);
Result<Distribution> ParseDistribution(std::string_view name);

// The weights of the kinds of operation. They need not add up to 1.
struct Mix {
  double read = 0;
  double update = 0;
  double insert = 0;
  double read_modify_write = 0;
  double remove = 0;

  double total() const { return read + update + insert + read_modify_write + remove; }
};

inline constexpr uint64_t kUnlimited = std::numeric_limits<uint64_t>::max();
inline constexpr uint64_t kMaxRecords = 1'000'000'000'000;
inline constexpr uint64_t kMaxValueBytes = proto::kMaxValueBytes;
inline constexpr uint64_t kMaxBatchBytes = kGiB;  // The depth times the largest value.
inline constexpr uint64_t kMaxDepth = 65'536;
inline constexpr uint64_t kMaxThreads = 4096;

// What a workload file can say. The mix, distribution and value size default as in YCSB.
struct Workload {
  Mix mix = {.read = 0.95, .update = 0.05};
  Distribution distribution = Distribution::kUniform;
  double alpha = 0.99;  // For kZipf.
  KeyFormat key_format;
  uint64_t records = 100'000;
  uint64_t value_bytes = 1000;
  uint64_t operations = 1'000'000;  // Over all threads, or kUnlimited.
  Duration duration = 0ns;          // Zero sets no limit.
  double rate = 0;                  // Operations a second over all threads. Zero: closed loop.
  uint64_t threads = 1;
  uint64_t depth = 1;
  Duration warmup_time = 0ns;
  Duration ttl = 0ns;       // Of every value that has none of its own. Zero means never.
  bool fill_misses = true;  // A read that misses is followed by a set.
  bool verify = false;
  bool in_place = false;  // Values are moved, but neither made nor checked.
};

// YCSB's core workload of that letter, from 'a' to 'f'.
Result<Workload> CoreWorkload(char letter);

// Why `subject`, which asks for scans, cannot run.
Status RefuseScans(std::string_view subject);

}  // namespace leasekv::bench
