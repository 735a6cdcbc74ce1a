#include "server/engine/selection.h"

namespace leasekv::server {
namespace {

using proto::LeaseWord;
using proto::RecordHeader;

uint64_t ChargeOf(const RecordHeader& record) {
  return BytesWithOverflow(GranulesFor(record.shape()));
}

}  // namespace

Selection::Selection(const FormerRegion& former, std::span<const Chains::Pair> chains,
                     const Layout& layout, const proto::Geometry& geometry, proto::ServerTime now)
    : layout_(layout), geometry_(geometry), now_(now), bytes_(layout.partitions * kRanks) {
  if (!chains.empty()) RankChains(former, chains);
  former.ForEach([&](const RecordHeader& record, uint64_t /*offset*/) {
    if (record.expiry() > now && ChargeOf(record) <= layout.arena_bytes)
      BytesLike(record, geometry.HashKey(record.key())) += ChargeOf(record);
  });
  for (uint32_t partition = 0; partition < layout.partitions; ++partition) {
    uint64_t left = layout.arena_bytes;
    for (uint64_t& bytes : std::span(bytes_).subspan(partition * kRanks, kRanks))
      left -= bytes = std::min(bytes, left);
  }
}

bool Selection::Takes(const RecordHeader& record, uint64_t key_hash) {
  uint64_t& left = BytesLike(record, key_hash);
  if (ChargeOf(record) > left) return false;
  left -= ChargeOf(record);
  return true;
}

uint32_t Selection::AgeOf(LeaseWord lease) const {
  if (IsPromised(lease)) return kAges - 1;
  return AgeScale::Floor(std::max(now_ - lease.granted(), 0ns) / LeaseWord::kTick);
}

uint32_t Selection::RankOf(LeaseWord lease) const {
  if (IsPromised(lease)) return 0;
  const uint32_t group = 3 - std::min(lease.terms(), 2U);
  return group * kAges + AgeOf(lease);
}

void Selection::RankChains(const FormerRegion& former, std::span<const Chains::Pair> chains) {
  std::unordered_map<uint64_t, uint64_t> parents;
  for (const auto& [hash, parent_hash] : chains) {
    parents[hash] = parent_hash;
    chained_ranks_[hash] = chained_ranks_[parent_hash] = kRanks - 1;
  }
  std::vector<std::pair<uint32_t, uint64_t>> by_rank;
  former.ForEach([&](const RecordHeader& record, uint64_t /*offset*/) {
    const uint64_t hash = geometry_.HashKey(record.key());
    if (chained_ranks_.contains(hash)) by_rank.emplace_back(RankOf(record.lease), hash);
  });
  // The best go first, so that each record's rank changes once.
  std::ranges::sort(by_rank);
  for (auto [rank, hash] : by_rank) {
    while (rank < chained_ranks_[hash]) {
      chained_ranks_[hash] = rank;
      if (const auto parent = parents.find(hash); parent != parents.end()) hash = parent->second;
    }
  }
}

uint64_t& Selection::BytesLike(const RecordHeader& record, uint64_t key_hash) {
  const auto chained = chained_ranks_.find(key_hash);
  const uint32_t rank = chained != chained_ranks_.end() ? chained->second : RankOf(record.lease);
  return bytes_[Spread(key_hash, layout_.partitions) * kRanks + rank];
}

}  // namespace leasekv::server
