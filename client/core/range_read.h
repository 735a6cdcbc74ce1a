#pragma once

#include <memory>
#include <vector>

#include "client/core/destination.h"
#include "common/transport/channel.h"
#include "proto/command.h"
#include "proto/pieces.h"

namespace leasekv::client {

// The READs that fetch a range of a value whose size is known, and their check. They cover the
// pieces that the range touches. Unless those are all of them, they also fetch the value's table.
class RangeRead {
 public:
  // `value_offset` is where the value lies in the server's memory. `range` lies within the value.
  RangeRead(uint64_t value_offset, size_t value_size, proto::Range range, uint64_t seal_seed);

  // Makes the READs, which go straight to `result`. False if that has too little room.
  bool Plan(Destination& result);
  std::span<const RemoteRead> reads() const { return reads_; }

  // Hashes what is new among the first `bytes` of the READs.
  void OnArrival(uint64_t bytes);
  // Does all the READs on a channel that reads by copying, and hashes each part while it is still
  // in the CPU's cache.
  void Copy(Channel& channel);

  // The hash of the whole value, or nothing if the pieces do not match the table.
  std::optional<uint64_t> ValueHash();

 private:
  static proto::Range PiecesAround(proto::Range range, size_t value_size);

  const uint64_t value_offset_;
  const size_t value_size_;
  const proto::Range range_;
  const proto::Range covered_;
  const uint64_t seal_seed_;
  proto::ValueHasher hasher_;
  std::unique_ptr<char[]> scratch_;  // For the table, and the bytes before and after the range.
  std::string_view table_;
  std::vector<RemoteRead> reads_;  // In the value's order, and then that of the table.
  size_t next_read_ = 0;           // The first that is not hashed yet, and the bytes before it.
  uint64_t bytes_before_next_ = 0;
  uint64_t hashed_ = 0;
};

}  // namespace leasekv::client
