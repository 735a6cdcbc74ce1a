#include "server/engine/former_region.h"

namespace leasekv::server {

FormerRegion::FormerRegion(std::span<char> region, const proto::Geometry& geometry, Release release)
    : region_(region),
      release_(std::move(release)),
      released_((geometry.bucket_count * sizeof(proto::Bucket) / kReleaseBytes + 1) *
                kReleaseBytes),
      starts_(geometry.region_bytes / proto::kRecordAlignment / 64 + 1) {
  const auto add = [this](std::span<const proto::Entry> entries) {
    for (const proto::Entry entry : entries) {
      if (entry.empty()) continue;
      const uint64_t bit = entry.offset() / proto::kRecordAlignment;
      starts_[bit / 64] |= uint64_t{1} << bit % 64;
      largest_record_bytes_ = std::max(largest_record_bytes_, entry.read_size());
    }
  };
  for (const proto::Bucket& bucket :
       std::span(reinterpret_cast<const proto::Bucket*>(region.data()), geometry.bucket_count)) {
    add(bucket.entries);
    if (bucket.overflow.read_size() == 0) continue;
    const auto& block =
        *reinterpret_cast<const proto::OverflowBlock*>(region.data() + bucket.overflow.offset());
    add({block.entries.data(), proto::OverflowBlock::SlotsIn(bucket.overflow.read_size())});
  }
}

}  // namespace leasekv::server
