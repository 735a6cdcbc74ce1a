#pragma once

#include <algorithm>
#include <unordered_map>
#include <vector>

#include "server/store/store.h"

namespace leasekv::server {

// The hashes of a partition's keys in the shards that are to be handed over, since the index is not
// by shard. Some may be listed twice, or be gone.
class LeavingKeys {
 public:
  void Add(size_t shard, uint64_t key_hash, const Store& store) {
    std::vector<uint64_t>& hashes = by_shard_[shard];
    if (hashes.size() == hashes.capacity()) Tidy(hashes, store);
    hashes.push_back(key_hash);
  }

  std::vector<uint64_t>* Of(size_t shard) {
    const auto found = by_shard_.find(shard);
    return found == by_shard_.end() ? nullptr : &found->second;
  }
  void Drop(size_t shard) { by_shard_.erase(shard); }

 private:
  // Keeps writes from making a list grow for ever.
  static void Tidy(std::vector<uint64_t>& hashes, const Store& store) {
    std::sort(hashes.begin(), hashes.end());
    hashes.erase(std::unique(hashes.begin(), hashes.end()), hashes.end());
    std::erase_if(hashes, [&](uint64_t hash) { return !store.MayHold(hash); });
    hashes.reserve(2 * hashes.size());
  }

  std::unordered_map<size_t, std::vector<uint64_t>> by_shard_;
};

}  // namespace leasekv::server
