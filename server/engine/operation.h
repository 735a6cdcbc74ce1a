#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "proto/messages.h"
#include "server/engine/change.h"
#include "server/engine/partition.h"

namespace leasekv::server {

// A value too large for one message, on its way straight into the store's memory.
class Upload {
 public:
  Upload(Partition& partition, Block block, uint64_t seal_seed)
      : hasher_(seal_seed), value_(partition, block) {}

  // Requires that the parts add up to the size reserved.
  void Append(std::string_view part) {
    CopyTo(unfilled().data(), part);
    NoteFilled(part.size());
  }

  // The same in two steps, for a part that is received in place.
  std::span<char> unfilled() const { return value_.bytes().subspan(filled_); }
  void NoteFilled(size_t count) {
    hasher_.Add({unfilled().data(), count});
    filled_ += count;
  }

  Block block() const { return value_.block(); }
  std::string_view value() const { return {value_.bytes().data(), filled_}; }
  uint64_t value_hash() const { return hasher_.Result(); }

 private:
  Hasher hasher_;
  PinnedValue value_;
  size_t filled_ = 0;
};

enum class Progress {
  kDone,     // The operation has its outcome.
  kPartial,  // Call again, after giving others a turn.
  kWaiting,  // Call again later.
};

// One request on its way through the Engine. Destroying it abandons it.
struct Operation {
  // Set by the front end. The views must last until the operation is done.
  proto::Op op{};
  std::string_view key;
  std::string_view value;  // Unless it comes by `upload`.
  uint64_t value_size = 0;
  uint32_t flags = 0;
  Duration ttl{0};
  Duration lease_for{0};
  uint64_t version = 0;                // Expected by kCompareAndSet; the amount for a counter.
  std::string* small_value = nullptr;  // If set, takes a fetched value that fits in one message.
  bool renews = true;                  // Whether a success counts as a use of the record.
  Rule rule;  // If set, `op` says only whether a value comes or is fetched, and if it is a plain
              // set.

  const std::shared_ptr<Mailbox>* mailbox = nullptr;  // If set, woken when a wait may be over.

  // The outcome. A success that leaves a record also sets value_size, flags and version to its.
  Status status;
  proto::Entry entry;
  std::unique_ptr<PinnedValue> large_value;

  // The engine's own.
  std::unique_ptr<Upload> upload;
  std::shared_ptr<const void> place_in_line;
  std::shared_ptr<Claim> claim;
  uint64_t buckets_flushed = 0;
};

}  // namespace leasekv::server
