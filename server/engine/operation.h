#pragma once

#include <algorithm>
#include <memory>
#include <string>
#include <string_view>

#include "proto/messages.h"
#include "proto/server_list.h"
#include "server/engine/change.h"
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

  // Requires that the parts add up to the size reserved.
  void Append(std::string_view part) {
    CopyTo(unfilled().data(), part);
    NoteFilled(part.size());
  }

  // The same in two steps, for a part that is received in place.
  std::span<char> unfilled() const { return value_->bytes().subspan(filled_); }
  void NoteFilled(size_t count) {
    if (hasher_) hasher_->Add({unfilled().data(), count});
    filled_ += count;
  }

  // Its block may have held other values, which clients can read until the parts cover them. So the
  // receiver calls this a few times a second, and the second call wipes what is still unfilled.
  void WipeIfSlow() {
    if (block_ != kNoBlock && ++checks_ == 2) std::ranges::fill(unfilled(), 0);
  }

  std::string_view value() const { return {value_->bytes().data(), filled_}; }

  // Of one that goes into the store.
  Block block() const { return block_; }
  uint64_t value_hash() const { return hasher_->Result(); }

  // Of one that goes to the disk, or to another member.
  const std::shared_ptr<Image>& image() const { return image_; }

 private:
  std::optional<Hasher> hasher_;
  Block block_ = kNoBlock;
  std::shared_ptr<Image> image_;
  std::shared_ptr<HeldValue> value_;
  size_t filled_ = 0;
  uint32_t checks_ = 0;
};

enum class Progress {
  kDone,     // The operation has its outcome.
  kPartial,  // Call again, after giving others a turn.
  kWaiting,  // Call again later.
};

// One request on its way through the Engine. Destroying it abandons it.
struct Operation {
  const std::shared_ptr<Mailbox>& waiter() const {
    static const std::shared_ptr<Mailbox> nobody;
    return mailbox != nullptr ? *mailbox : nobody;
  }
  std::string_view whole_value() const { return upload ? upload->value() : value; }

  // Set by the front end. The views must last until the operation is done.
  proto::Op op{};
  std::string_view key;
  std::string_view value;  // Unless it comes by `upload`.
  uint64_t value_size = 0;
  uint32_t flags = 0;
  Duration ttl{0};
  Duration lease_for{0};
  uint64_t version = 0;                  // As in proto::Request.
  uint64_t list_id = proto::kAloneList;  // The client's list of servers.
  std::string* small_value = nullptr;    // If set, takes a fetched value that fits in one message.
  bool renews = true;                    // Whether a success counts as a use of the record.
  // With a rule, `op` says only whether a value comes or is fetched, and if it is a plain set.
  Rule rule;

  const std::shared_ptr<Mailbox>* mailbox = nullptr;  // If set, woken when a wait may be over.
  ByteBudget* forwarding_budget = nullptr;  // If set, pays for an upload to another member's key.

  // The outcome. A success that leaves a record also sets value_size, flags and version to its.
  Status status;
  proto::Entry entry;
  std::shared_ptr<HeldValue> large_value;

  // The engine's own.
  std::unique_ptr<Upload> upload;
  std::shared_ptr<const void> place_in_line;
  std::shared_ptr<Claim> claim;
  uint64_t buckets_flushed = 0;
  std::shared_ptr<DiskJob> job;  // What it waits for.
  bool owns_job = false;  // If so, the job needs nothing more of it, and gives it its outcome.
  DiskTable::Ref on_disk;
};

}  // namespace leasekv::server
