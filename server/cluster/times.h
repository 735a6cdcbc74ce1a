#pragma once

#include <functional>
#include <string>

#include "common/clock.h"

namespace leasekv::server {

// A member's intervals and timeouts, all derived from its term (--etcd_lease).
struct ClusterTimes {
  // Time between heartbeats. Others challenge a member after 1 s of silence, whatever its term.
  Duration heartbeat() const { return std::min<Duration>(lease / 14, 500ms); }
  Duration poll_interval() const { return heartbeat() / 20; }
  Duration call_timeout() const {
    return lease / 6;
  }  // Timeout of a call to etcd or to another member.
  // How long a handover's target may stay silent in the middle of a batch, while the batch's keys
  // wait. After that, the records that it has not received are lost.
  Duration handover_timeout() const { return lease / 2; }
  // How long to retry a target that does not take its shards: enough for a dead one to be removed.
  Duration retry_period() const { return 2 * lease; }

  Duration lease;
};

using ClusterLog = std::function<void(const std::string&)>;

}  // namespace leasekv::server
