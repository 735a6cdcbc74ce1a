#pragma once

#include <unordered_map>

#include "server/engine/former_region.h"
#include "server/store/chains.h"
#include "server/store/records.h"

namespace leasekv::server {

// Chooses which of a former server's records a new layout has room for. First come those with a
// promise, then those that have earned several terms, then those with a lease, and then the rest.
// Within each group the latest used come first. No head of a chain ranks below its tails.
class Selection {
 public:
  // A record's age, in few enough steps to count or sort by. Zero is now.
  using AgeScale = LogScale<8>;
  static constexpr uint32_t kAges = AgeScale::Floor(uint64_t{1} << 42) + 1;

  Selection(const FormerRegion& former, std::span<const Chains::Pair> chains, const Layout& layout,
            const proto::Geometry& geometry, proto::ServerTime now);

  // Call it once for each record that has not expired.
  bool Takes(const proto::RecordHeader& record, uint64_t key_hash);

  // A record with a promise counts as the oldest, so that it gets its lease back first.
  uint32_t AgeOf(proto::LeaseWord lease) const;

 private:
  static constexpr uint32_t kRanks = 4 * kAges;

  bool IsPromised(proto::LeaseWord lease) const {
    return lease.covers_read_lease() && lease.expires() > now_;
  }
  uint32_t RankOf(proto::LeaseWord lease) const;  // Zero is the best.
  void RankChains(const FormerRegion& former, std::span<const Chains::Pair> chains);
  uint64_t& BytesLike(const proto::RecordHeader& record, uint64_t key_hash);

  const Layout layout_;
  const proto::Geometry geometry_;
  const proto::ServerTime now_;
  std::unordered_map<uint64_t, uint32_t> chained_ranks_;  // By the key's hash.
  std::vector<uint64_t> bytes_;  // For each partition and rank, the room that is left.
};

}  // namespace leasekv::server
