#pragma once

#include <bit>
#include <functional>
#include <span>
#include <vector>

#include "proto/index_format.h"

namespace leasekv::server {

// The records in the region of a server that has stopped. It finds them through the index, as a
// client does, so it depends only on the protocol. The region must be whole.
class FormerRegion {
 public:
  // Gives memory back to the system. It reads as zeros afterwards.
  using Release = std::function<void(std::span<char>)>;

  FormerRegion(std::span<char> region, const proto::Geometry& geometry, Release release);

  // The most memory that copies of the records take while the originals are not yet released.
  uint64_t most_bytes_doubled() const { return kReleaseBytes + largest_record_bytes_; }

  // Calls `visit(header, offset)` for each record, in the order of their addresses.
  template <typename Visit>
  void ForEach(Visit visit) const {
    for (size_t word = 0; word < starts_.size(); ++word) {
      for (uint64_t bits = starts_[word]; bits != 0; bits &= bits - 1) {
        const uint64_t offset = (word * 64 + std::countr_zero(bits)) * proto::kRecordAlignment;
        visit(HeaderAt(offset), offset);
      }
    }
  }
  const proto::RecordHeader& HeaderAt(uint64_t offset) const {
    return *reinterpret_cast<const proto::RecordHeader*>(region_.data() + offset);
  }

  // Says that the records before `offset` are no longer needed. The buckets are never released: a
  // client that still reads them would see a miss, where a missing record only makes it ask.
  void ReleaseBefore(uint64_t offset) {
    if (offset < released_ + kReleaseBytes) return;
    const uint64_t end = offset / kReleaseBytes * kReleaseBytes;
    release_(region_.subspan(released_, end - released_));
    released_ = end;
  }

 private:
  static constexpr uint64_t kReleaseBytes = 8 * kMiB;

  const std::span<char> region_;
  const Release release_;
  uint64_t released_;
  std::vector<uint64_t> starts_;  // A bit for each address that a record may have.
  uint64_t largest_record_bytes_ = 0;
};

}  // namespace leasekv::server
