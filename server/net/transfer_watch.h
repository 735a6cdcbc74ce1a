#pragma once

#include <algorithm>

#include "common/units.h"
#include "proto/record.h"

namespace leasekv::server {

// Times out the transfer of a large value that pauses or is too slow, since it pins memory.
class TransferWatch {
 public:
  static constexpr Duration kStallTime = 3s;
  static constexpr Duration kShortestStallTime = 1s;
  static constexpr uint64_t kMinBytesPerSecond = kMiB;

  void OnWait(proto::ServerTime now) { waiting_since_ = std::min(waiting_since_, now); }

  void Start(uint64_t bytes, proto::ServerTime now) {
    // Time spent queueing shortens the allowed pause. Otherwise each client that died in the queue
    // would block it for the full stall time.
    const Duration waited = now - std::min(waiting_since_, now);
    stall_time_ = std::max(kStallTime - waited, kShortestStallTime);
    ends_by_ = now + kStallTime + std::chrono::seconds(bytes / kMinBytesPerSecond + 1);
    OnProgress(now);
  }

  void OnProgress(proto::ServerTime now) { give_up_at_ = std::min(now + stall_time_, ends_by_); }
  void Stop() { give_up_at_ = waiting_since_ = proto::kNever; }

  Status StatusAt(proto::ServerTime now) const {
    if (now < give_up_at_) return {};
    return Error(Code::kDeadlineExceeded, "the client stalled in the middle of a large value");
  }

 private:
  proto::ServerTime waiting_since_ = proto::kNever;
  proto::ServerTime give_up_at_ = proto::kNever;
  proto::ServerTime ends_by_;
  Duration stall_time_{0};
};

}  // namespace leasekv::server
