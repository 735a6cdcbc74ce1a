#pragma once

#include "common/clock.h"
#include "common/result.h"

namespace leasekv {

// Runs `open` again for a moment while the server is unavailable, so that a command can follow the
// one that starts its server.
template <typename Open>
Status AwaitServer(Duration timeout, Open open) {
  constexpr Duration kStartTime = 1s;
  constexpr Duration kPause = 10ms;
  Deadline deadline(SystemClock(), std::min(timeout, kStartTime));
  deadline.Remaining();  // Starts it.
  for (;; SystemClock().SleepFor(kPause)) {
    Status status = open();
    if (status.code() != Code::kUnavailable || deadline.Remaining() < kPause) return status;
  }
}

}  // namespace leasekv
