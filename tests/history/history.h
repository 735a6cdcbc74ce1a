#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "common/clock.h"
#include "leasekv/status.h"

namespace leasekv::history {

// Something that happened to a store at one moment between `start` and `end`.
// All events of a history are timed by one clock, the observer's.
struct Event {
  enum class Kind : uint8_t {
    kGet,  // `value` is what it returned.
    kExists,
    kSet,  // These three write `value`, which no other write in the history has.
    kAdd,
    kCompareAndSet,
    kDelete,
    kTouch,
    kFlush,  // Of every key.
    kEvict,  // The server logged that it evicted `value`, which had no lease.
    kCrash,  // Every key is lost, between the server's death and its successor's first answer.
    // These two make `value` out of the one that is there, and keep its TTL. That one is
    // `expected`, unless this is zero because nothing has shown it.
    kAppend,
    kIncrement,  // By one. If it has not succeeded, `value` is zero too.
    kReplace,    // A set, if the key is present.
  };

  Kind kind{};
  uint32_t actor = 0;  // For the report only.
  uint64_t key = 0;
  uint64_t value = 0;     // Never zero for a value that exists.
  uint64_t expected = 0;  // For kCompareAndSet: the value whose version it named.
  Duration ttl{0};        // For writes and kTouch. Zero means none.
  // kUnknownOutcome may take effect at any time after `start`, or never. Other failures, such as
  // kUnavailable and kDeadlineExceeded, must have no effect. A kSet that is refused with kNoRoom or
  // kInvalidArgument deletes the key. An unknown kSet is taken not to have been refused: if it may
  // have been, add an unknown kDelete beside it.
  Code code = Code::kOk;
  Duration start{0};
  Duration end{0};  // Duration::max() for an eviction whose end is not known.
};

struct CheckOptions {
  // How far the server's clock rate may be from the observer's, for TTLs: 0.1 is 10%.
  double drift = 0;
};

struct Verdict {
  bool linearizable = true;
  std::string report;  // If not: the key, and the events around the first that has no place.
};

// Whether each key's events have an order that agrees with their times and explains their results.
Verdict Check(const std::vector<Event>& events, const CheckOptions& options = {});

}  // namespace leasekv::history
