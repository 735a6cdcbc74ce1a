#pragma once

#include <string>
#include <vector>

#include "proto/index_format.h"
#include "server/store/chains.h"

namespace leasekv::server {

// What an engine that has stopped leaves to its successor, beside its region.
struct EngineState {
  proto::Geometry geometry;
  // The successor's clock goes on from this zero, so the times in the region stay true.
  Instant time_zero;
  Duration version_origin{0};
  proto::ServerTime silent_until;  // Until then a local cache may be serving a value.
  std::vector<Chains::Pair> chains;

  // The allocators and the policies, for an engine with the same Engine::Fingerprint. It may be
  // empty. Without it, the records can still be moved to a new region.
  std::string internals;
};

}  // namespace leasekv::server
