#pragma once

#include <cstddef>
#include <cstdint>
#include <list>
#include <unordered_map>

namespace leasekv {

// The yardstick for hit ratios.
class Lru {
 public:
  explicit Lru(size_t capacity) : capacity_(capacity) {}

  bool Holds(uint64_t key) const { return places_.contains(key); }

  bool Misses(uint64_t key) {
    const auto [place, missed] = places_.try_emplace(key);
    if (!missed) order_.erase(place->second);
    place->second = order_.insert(order_.end(), key);
    if (order_.size() > capacity_) {
      places_.erase(order_.front());
      order_.pop_front();
    }
    return missed;
  }

 private:
  size_t capacity_;
  std::list<uint64_t> order_;
  std::unordered_map<uint64_t, std::list<uint64_t>::iterator> places_;
};

}  // namespace leasekv
