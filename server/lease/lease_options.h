#pragma once

#include <cstdint>
#include <optional>

#include "common/clock.h"

namespace leasekv::server {

struct LeaseOptions {
  enum class Policy { kStaged, kLease };

  Policy policy = Policy::kStaged;
  std::optional<double> target_share;  // k, as a share of the capacity. Else the policy chooses.
  std::optional<Duration> fixed_term;
};

}  // namespace leasekv::server
