#pragma once

#include "common/result.h"

namespace leasekv {

// An internal code: this transport can never work between this process and that server, so do not
// retry. Users see it as kUnavailable.
inline constexpr Code kRuledOut{131};

inline Status RuledOut(const Status& why) { return Error(kRuledOut, why.message()); }

// Whether the same attempt could succeed later.
inline bool IsTransient(const Status& failure) {
  return failure.code() == Code::kUnavailable || failure.code() == Code::kDeadlineExceeded;
}

}  // namespace leasekv
