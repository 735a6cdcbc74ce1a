#pragma once

#include <thread>
#include <vector>

#include "common/mapping.h"

namespace leasekv {

// Records are read at random, so TLB misses cost as much as cache misses. Most hosts give shared
// memory no huge pages by themselves, but from Linux 6.1 they merge its pages on request. Every
// process that maps the memory then gains. Where the host refuses, nothing changes.
class HugePager {
 public:
  explicit HugePager(const SharedMemory& memory);

  // Merges the parts that are in use already, so the memory takes little more RAM than before.
  void MergeWhatIsUsed(const std::stop_token& stop = {});

  // For memory that is about to be pinned, after which its pages cannot move.
  void MergeAll();

  // Calls MergeWhatIsUsed on a thread of its own, as the memory fills.
  void Follow();

 private:
  const SharedMemory& memory_;
  std::vector<bool> merged_;
  int64_t blocks_seen_ = 0;
  std::jthread thread_;
};

}  // namespace leasekv
