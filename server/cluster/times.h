#pragma once

#include <functional>
#include <string>

#include "common/clock.h"

namespace leasekv::server {

// A member's times, which all follow from its term.
struct ClusterTimes {
  // Between heartbeats. Others challenge a member after a second of silence, whatever its term.
  Duration poll() const { return std::min<Duration>(lease / 14, 500ms); }
  Duration nap() const { return poll() / 20; }
  Duration call() const { return lease / 6; }  // To etcd or to another member.
  // Of a target in the middle of a batch, whose keys wait. After it the batch's records are lost.
  Duration silence() const { return lease / 2; }
  // With a target that does not take its shards. Long enough for a dead one to be removed.
  Duration patience() const { return 2 * lease; }

  Duration lease;
};

using ClusterLog = std::function<void(const std::string&)>;

}  // namespace leasekv::server
