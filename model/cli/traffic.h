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

  // A pipe can be played only once.
  bool Repeatable() const;

  // Hands every batch to `serve`, with progress on stderr if that takes long, and returns the
  // trace's description. Unless `sized`, every size is 1 and the trace need have none.
  Result<std::string> Play(bool sized,
                           const std::function<void(std::span<const Request>)>& serve) const;
};

}  // namespace leasekv::model
