#pragma once

#include <cstdint>
#include <optional>

#include "common/clock.h"

namespace leasekv::server {

struct LeaseOptions {
  enum class Policy { kStaged, kLease };

  Policy policy = Policy::kStaged;
  std::optional<double> target_share;  // k as a share of the capacity. Unset: the policy's.
  std::optional<Duration> fixed_term;
};

}  // namespace leasekv::server
