#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>

#include "model/trace/trace.h"

namespace leasekv::model {

// The requests that a command works on: a trace, or else generated Zipf traffic.
struct Traffic {
  std::string path;
  TraceOptions trace;  // Its value_size is set only if the user gave one.
  ZipfOptions zipf;

  // Whether Play can be called twice. It cannot for a pipe.
  bool Repeatable() const;

  // Passes every batch to `serve`, and returns the trace's description. A long run shows its
  // progress on stderr. If `sized` is false, every size is 1 and the trace does not need sizes.
  Result<std::string> Play(bool sized,
                           const std::function<void(std::span<const Request>)>& serve) const;
};

}  // namespace leasekv::model
