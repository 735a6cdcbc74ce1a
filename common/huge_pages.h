#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "common/mapping.h"

namespace leasekv {

// Records are read at random, so TLB misses cost as much as cache misses. Most hosts do not give
// shared memory huge pages by default, but from Linux 6.1 they merge its pages on request, for
// every process that maps it. If the host refuses, the memory keeps its small pages.
class HugePager {
 public:
  explicit HugePager(const SharedMemory& memory);

  // Merges only the huge pages that are almost fully in use, so that little extra RAM is needed.
  void MergeWhatIsUsed(const std::stop_token& stop = {});

  // Call before the memory is pinned, since pinned pages cannot be merged.
  void MergeAll();

  // Calls MergeWhatIsUsed on a thread of its own, as the memory fills.
  void Follow();

  // Says that these bytes are about to be written. New memory fills in the order of its addresses,
  // so that thread makes huge pages of them and of what comes next. That is many times faster than
  // a fault for each small page. Any thread may call it.
  void Expect(std::span<const char> bytes);

 private:
  void Run(const std::stop_token& stop);
  int64_t Growth() const;
  bool Populate(size_t page);

  const SharedMemory& memory_;
  std::vector<bool> merged_;
  int64_t growth_seen_ = 0;

  std::mutex mutex_;  // For the next three.
  std::condition_variable_any wakeup_;
  std::vector<bool> expected_;
  std::deque<size_t> to_populate_;
  std::jthread thread_;
};

}  // namespace leasekv
