#include "server/store/expiry_index.h"

#include <algorithm>
#include <new>

namespace leasekv::server {

ExpiryIndex::ExpiryIndex(uint64_t buckets) {
  std::vector<uint64_t> starts = {0};
  for (uint64_t nodes = buckets; nodes > 1;) {
    nodes = (nodes + kFanOut - 1) / kFanOut;
    starts.push_back(starts.back() + nodes * kFanOut);
  }
  nodes_.reset(static_cast<int64_t*>(std::calloc(starts.back() + 1, sizeof(int64_t))));
  if (!nodes_) throw std::bad_alloc();
  for (const uint64_t start : starts) levels_.push_back(nodes_.get() + start);
}

void ExpiryIndex::Add(uint64_t bucket, proto::ServerTime expiry) {
  if (expiry == proto::kNever) return;
  for (int64_t* level : levels_) {
    if (level[bucket] >= UrgencyOf(expiry)) return;
    level[bucket] = UrgencyOf(expiry);
    bucket /= kFanOut;
  }
}

void ExpiryIndex::Reset(uint64_t bucket, proto::ServerTime earliest) {
  levels_[0][bucket] = UrgencyOf(earliest);
  for (size_t level = 1; level < levels_.size(); ++level) {
    bucket /= kFanOut;
    const int64_t* children = levels_[level - 1] + bucket * kFanOut;
    levels_[level][bucket] = *std::max_element(children, children + kFanOut);
  }
}

uint64_t ExpiryIndex::EarliestBucket() const {
  uint64_t node = 0;
  for (size_t level = levels_.size() - 1; level > 0; --level) {
    const int64_t* children = levels_[level - 1] + node * kFanOut;
    node = std::max_element(children, children + kFanOut) - levels_[level - 1];
  }
  return node;
}

}  // namespace leasekv::server
