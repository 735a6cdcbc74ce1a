#pragma once

#include <cstdint>
#include <span>

#include "bench/workload.h"
#include "bench/ycsb_zipfian.h"
#include "common/random.h"
#include "common/zipf.h"

namespace leasekv::bench {

// Draws record numbers from a workload's distribution.
class RecordChooser {
 public:
  explicit RecordChooser(const Workload& workload);

  // Fills `records` with numbers below `readable`, which counts the loaded and inserted records.
  void Draw(Random& random, uint64_t readable, std::span<uint64_t> records);

 private:
  void DrawScrambled(Random& random, uint64_t readable, std::span<uint64_t> records) const;
  void DrawLatest(Random& random, uint64_t readable, std::span<uint64_t> records);

  Distribution distribution_;
  uint64_t loaded_;
  uint64_t scrambled_range_;
  Zipf zipf_;
  YcsbZipfian popularity_ = YcsbZipfian::ForScrambling();
  YcsbZipfian age_{1};
};

}  // namespace leasekv::bench
