#pragma once

#include <map>

#include "common/cluster/registry.h"
#include "server/cluster/times.h"

namespace leasekv::server {

// Challenges the members that seem silent, and removes those whose challenge has stood for their
// term on this server's clock. Only the removal bears on safety.
class FailureDetector {
 public:
  FailureDetector(cluster::Registry& registry, const ClusterTimes& times, Clock& clock)
      : registry_(registry), times_(times), clock_(clock) {}

  // After each heartbeat, with the challenges that it found.
  void Note(const std::vector<cluster::Registry::Challenge>& challenges);
  void Forget() { pending_.clear(); }

  // Each returns whether it has changed anything.
  Result<bool> RemoveOverdue();
  Result<bool> ChallengeSilent(uint64_t self, uint64_t next);

  // When the next member can be removed.
  Instant next_due() const;

 private:
  struct Pending {
    cluster::Registry::Challenge challenge;
    Instant due;
  };

  cluster::Registry& registry_;
  const ClusterTimes times_;
  Clock& clock_;
  std::map<uint64_t, Pending> pending_;  // By member.
  Instant noted_at_;
};

}  // namespace leasekv::server
