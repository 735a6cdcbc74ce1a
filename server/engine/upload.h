#pragma once

#include <algorithm>

#include "common/streaming_copy.h"
#include "server/engine/partition.h"

namespace leasekv::server {

// A value too large for one message, on its way straight to where it will be kept.
class Upload {
 public:
  Upload(Partition& partition, Block block, uint64_t seal_seed)
      : hasher_(seal_seed),
        block_(block),
        value_(std::make_shared<PinnedValue>(partition, block)) {}
  explicit Upload(const std::shared_ptr<Image>& image) : image_(image), value_(image) {}

  std::span<char> unfilled() const { return value_->bytes().subspan(filled_); }

  // Requires that the parts add up to the size reserved. If a part is in its place already, it is
  // not read, and SetValueHash must follow.
  void Append(std::string_view part) {
    char* const place = unfilled().data();
    filled_ += part.size();
    if (part.data() == place) return;
    if (hasher_) hasher_->Add(part);
    if (value_->bytes().size() >= kLeastStreamedBytes) return StreamingCopy(place, part);
    CopyTo(place, part);
  }

  // Its block may have held other values, which clients can read until the parts cover them. So the
  // receiver calls this a few times a second, and the second call wipes what is still unfilled,
  // after the bytes that are just arriving.
  void WipeIfSlow(size_t bytes_arriving = 0) {
    if (block_ != kNoBlock && ++checks_ == 2)
      std::ranges::fill(unfilled().subspan(bytes_arriving), 0);
  }

  std::string_view value() const { return {value_->bytes().data(), filled_}; }

  // For a value that goes into the store.
  Block block() const { return block_; }
  uint64_t value_hash() const { return given_hash_ ? *given_hash_ : hasher_->Result(); }
  // If it is wrong, the record's seal never matches, and readers ask the server for the value.
  void SetValueHash(uint64_t hash) { given_hash_ = hash; }

  // For a value that goes to the disk, or to another member.
  const std::shared_ptr<Image>& image() const { return image_; }

 private:
  // A smaller value is better left in the CPU's cache, for its first reader.
  static constexpr size_t kLeastStreamedBytes = 256 * kKiB;

  std::optional<Hasher> hasher_;
  std::optional<uint64_t> given_hash_;
  Block block_ = kNoBlock;
  std::shared_ptr<Image> image_;
  std::shared_ptr<HeldValue> value_;
  size_t filled_ = 0;
  uint32_t checks_ = 0;
};

}  // namespace leasekv::server
