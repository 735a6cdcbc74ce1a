#pragma once

#include "server/engine/ownership.h"

namespace leasekv::server {

// What a member has to do about one shard, and how far it has got.
struct Duty {
  enum class Progress : uint8_t { kHeld, kEmptied, kGiven };

  Ownership::State state = Ownership::State::kForeign;
  uint64_t target = 0;  // A member's id.
  int64_t move = 0;
  Progress progress = Progress::kHeld;  // Of one that is leaving.
  uint64_t records = 0;                 // That the target has taken.
};

}  // namespace leasekv::server
