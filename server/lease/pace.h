#pragma once

#include <utility>

#include "proto/server_time.h"

namespace leasekv::server {

// Estimates how long a flow of bytes would take to fill a given room, at its recent rate.
class Pace {
 public:
  void Add(uint64_t bytes, uint64_t room_bytes, proto::ServerTime now) {
    step_bytes_ += bytes;
    if (step_bytes_ < room_bytes / kSteps) return;
    step_bytes_ = 0;
    last_step_start_ = std::exchange(step_start_, now);
  }

  // The estimate grows while no bytes are added.
  Duration TimeToFill(proto::ServerTime now) const {
    // The last two steps hold up to 2 / kSteps of the room.
    return std::min<Duration>(now - last_step_start_, 24h) * (kSteps / 2);
  }

 private:
  static constexpr int kSteps = 128;

  uint64_t step_bytes_ = 0;
  proto::ServerTime step_start_;
  proto::ServerTime last_step_start_;
};

}  // namespace leasekv::server
