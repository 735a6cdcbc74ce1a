#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <unordered_map>
#include <utility>

#include "common/clock.h"

namespace leasekv::model {

// When the keys of one cache expire. It is not told of evictions; Prune catches up with them.
class Expiries {
 public:
  bool empty() const { return times_.empty(); }

  void Set(uint64_t key, Duration time);
  void Clear(uint64_t key);

  // Takes out one key whose time has come.
  std::optional<uint64_t> TakeDue(Duration now);

  // Forgets the keys that have gone, but only each time their number has doubled.
  void Prune(const std::function<bool(uint64_t key)>& may_be_held);

 private:
  static constexpr size_t kLeastToPrune = 1024;

  std::unordered_map<uint64_t, Duration> times_;
  std::set<std::pair<Duration, uint64_t>> order_;
  size_t prune_at_ = kLeastToPrune;
};

}  // namespace leasekv::model
