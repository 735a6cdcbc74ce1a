#pragma once

#include <map>

#include "common/cluster/registry.h"
#include "server/cluster/times.h"

namespace leasekv::server {

// Writes a challenge for each member that seems silent. Removes a member once its challenge has
// gone unanswered for that member's term, on this server's clock. Only the removal matters for
// safety.
class FailureDetector {
 public:
  FailureDetector(cluster::Registry& registry, const ClusterTimes& times, Clock& clock)
      : registry_(registry), times_(times), clock_(clock) {}

  // Call after each heartbeat, with the challenges that the heartbeat found in the registry.
  void Note(const std::vector<cluster::Registry::Challenge>& challenges);
  void Forget() { pending_.clear(); }

  // Each returns whether it changed the registry.
  Result<bool> RemoveOverdue();
  Result<bool> ChallengeSilent(uint64_t self, uint64_t next);

  // The earliest time at which a challenged member can be removed.
  Instant next_due() const;

 private:
  struct Pending {
    cluster::Registry::Challenge challenge;
    Instant due;
  };

  cluster::Registry& registry_;
  const ClusterTimes times_;
  Clock& clock_;
  std::map<uint64_t, Pending> pending_;  // By member id.
  Instant noted_at_;
};

}  // namespace leasekv::server
