#pragma once

#include <cstdint>
#include <cstdlib>
#include <memory>
#include <vector>

#include "proto/record.h"
#include "server/store/archive.h"

namespace leasekv::server {

// Finds the index buckets that hold expired records. For each bucket it keeps a lower bound on the
// expiry times there, and above those a tree of minimums. A delete or a longer TTL leaves the bound
// too early, which costs one needless scan of the bucket.
//
// It takes 9 bytes for each bucket, and touches that memory only once TTLs are used.
class ExpiryIndex {
 public:
  explicit ExpiryIndex(uint64_t buckets);

  void Persist(Archive& archive) {
    int64_t& root = *levels_.back();
    archive(root);
    if (root != 0) archive.Array(std::span(nodes_.get(), &root));
  }

  void Add(uint64_t bucket, proto::ServerTime expiry);

  // Call after scanning the bucket, with the earliest expiry that is left in it.
  void Reset(uint64_t bucket, proto::ServerTime earliest);

  bool HasDue(proto::ServerTime now) const { return *levels_.back() >= UrgencyOf(now); }
  bool IsDue(uint64_t bucket, proto::ServerTime now) const {
    return levels_[0][bucket] >= UrgencyOf(now);
  }
  uint64_t EarliestBucket() const;

 private:
  static constexpr uint64_t kFanOut = 8;  // One cache line.

  // Larger is sooner, so that zeroed memory means never.
  static int64_t UrgencyOf(proto::ServerTime time) { return (proto::kNever - time).count(); }

  std::unique_ptr<int64_t, decltype(&std::free)> nodes_{nullptr, &std::free};
  std::vector<int64_t*> levels_;  // From the buckets up to the root.
};

}  // namespace leasekv::server
