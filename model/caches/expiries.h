#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <unordered_map>
#include <utility>

#include "common/clock.h"

namespace leasekv::model {

// The expiry times of one cache's keys. Evictions are not reported here; Prune removes evicted keys
// later.
class Expiries {
 public:
  bool empty() const { return times_.empty(); }

  void Set(uint64_t key, Duration time);
  void Clear(uint64_t key);

  // Removes and returns one key that has expired, if there is one.
  std::optional<uint64_t> TakeDue(Duration now);

  // Removes the keys that the cache no longer holds. To keep the cost low, it does so only when the
  // number of keys has doubled since the last time.
  void Prune(const std::function<bool(uint64_t key)>& may_be_held);

 private:
  static constexpr size_t kLeastToPrune = 1024;

  std::unordered_map<uint64_t, Duration> times_;
  std::set<std::pair<Duration, uint64_t>> order_;
  size_t prune_at_ = kLeastToPrune;
};

}  // namespace leasekv::model
