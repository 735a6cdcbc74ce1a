#pragma once

#include <algorithm>
#include <cstdint>

#include "proto/server_time.h"

namespace leasekv::server {

// Gives a partition's versions. They rise with a clock in nanoseconds, so a key's later version is
// the higher one across restarts too, and the versions of two servers hardly ever meet.
class VersionClock {
 public:
  // `origin` is what that clock read when the server's own read zero.
  explicit VersionClock(Duration origin = 0ns) : origin_(kLowest + origin.count()) {}

  // A clock with this origin gives none of the versions that this one has given by `now`.
  Duration OriginAfter(proto::ServerTime now) const {
    return Duration(std::max(last_ + 1, At(now)) - kLowest) - now.time_since_epoch();
  }

  uint64_t Take(proto::ServerTime now) { return last_ = std::max(last_ + 1, At(now)); }

  // For a record from another member, whose clock may be ahead. This clock then runs on from there:
  // two members that only counted on from one version would give the same ones. A version that is
  // over an hour ahead is left out, since a memcached client may have chosen it.
  void Observe(uint64_t version, proto::ServerTime now) {
    if (version >= At(now + 1h)) return;
    origin_ += version - std::min(version, At(now));
    last_ = std::max(last_, version);
  }

 private:
  // Data directories may hold random versions below this. The clock's stay positive as signed
  // numbers until the year 2116.
  static constexpr uint64_t kLowest = uint64_t{1} << 62;

  uint64_t At(proto::ServerTime time) const { return origin_ + time.time_since_epoch().count(); }

  uint64_t origin_;
  uint64_t last_ = 0;
};

}  // namespace leasekv::server
