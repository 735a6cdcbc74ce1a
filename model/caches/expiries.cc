#include "model/caches/expiries.h"

namespace leasekv::model {

void Expiries::Set(uint64_t key, Duration time) {
  Clear(key);
  times_.emplace(key, time);
  order_.emplace_hint(order_.end(), time, key);
}

void Expiries::Clear(uint64_t key) {
  if (const auto old = times_.extract(key)) order_.erase({old.mapped(), key});
}

std::optional<uint64_t> Expiries::TakeDue(Duration now) {
  if (order_.empty() || order_.begin()->first > now) return std::nullopt;
  const uint64_t key = order_.begin()->second;
  order_.erase(order_.begin());
  times_.erase(key);
  return key;
}

void Expiries::Prune(const std::function<bool(uint64_t key)>& may_be_held) {
  if (times_.size() < prune_at_) return;
  std::erase_if(times_, [&](const auto& entry) { return !may_be_held(entry.first); });
  std::erase_if(order_, [&](const auto& entry) { return !times_.contains(entry.second); });
  prune_at_ = 2 * times_.size() + kLeastToPrune;
}

}  // namespace leasekv::model
