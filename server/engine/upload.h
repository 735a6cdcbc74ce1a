#pragma once

#include <algorithm>

#include "common/streaming_copy.h"
#include "server/engine/partition.h"

namespace leasekv::server {

// A value too large for one message, on its way straight to where it will be kept.
class Upload {
 public:
  Upload(Partition& partition, Block block, uint64_t seal_seed)
      : seal_seed_(seal_seed),
        hasher_(std::in_place, partition.records.header(block).value_size(), seal_seed),
        block_(block),
        value_(std::make_shared<PinnedValue>(partition, block)) {}
  explicit Upload(const std::shared_ptr<Image>& image) : image_(image), value_(image) {}

  std::span<char> unfilled() const { return value_->bytes().subspan(filled_); }

  // Requires that the parts add up to the size reserved. If a part is in its place already, it is
  // not read, and SetTable must follow.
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
  // Writes the table after the whole value, and returns the value's hash.
  uint64_t WriteChecksums() const {
    CopyTo(unfilled().data(), given_table_.empty() ? hasher_->table() : given_table_);
    return given_table_.empty() ? hasher_->Result() : proto::HashTable(given_table_, seal_seed_);
  }
  // It must have the right size. If its hashes are wrong, readers ask the server for the value.
  void SetTable(std::string_view table) { given_table_ = table; }

  // For a value that goes to the disk, or to another member.
  const std::shared_ptr<Image>& image() const { return image_; }

 private:
  // A smaller value is better left in the CPU's cache, for its first reader.
  static constexpr size_t kLeastStreamedBytes = 256 * kKiB;

  uint64_t seal_seed_ = 0;
  std::optional<proto::ValueHasher> hasher_;
  std::string given_table_;
  Block block_ = kNoBlock;
  std::shared_ptr<Image> image_;
  std::shared_ptr<HeldValue> value_;
  size_t filled_ = 0;
  uint32_t checks_ = 0;
};

}  // namespace leasekv::server
