#include "server/net/service.h"

namespace leasekv::server {

void Service::Add(const proto::ReadCounts& report) {
  one_sided_hits_ += report.one_sided_hits;
  one_sided_misses_ += report.one_sided_misses;
  local_hits_ += report.local_hits;
}

// The offset otherwise stays as it is, so that a TTL's date reads back as it was given.
void Service::FollowWallClock() {
  constexpr Duration kSmallestJump = 5ms;
  const ServerTime before = engine.Now();
  const Duration wall = std::chrono::system_clock::now().time_since_epoch();
  const ServerTime after = engine.Now();
  const Duration offset =
      std::chrono::floor<std::chrono::microseconds>(wall - after.time_since_epoch());
  // This thread may have been paused between the readings.
  if (std::chrono::abs(offset - unix_offset_) > kSmallestJump + (after - before))
    engine.SetUnixOffset(unix_offset_ = offset);
}

proto::Stats Service::Stats() const {
  proto::Stats stats = engine.Stats();
  const auto set = [&](const std::string& name, uint64_t value) {
    return stats[name] = static_cast<double>(value);
  };
  for (size_t kind = 0; kind < kConnectionKindNames.size(); ++kind) {
    stats["connections"] +=
        set(StrCat("connections_", kConnectionKindNames[kind]), connections[kind]);
  }
  set("connections_made", connections_made);
  set("threads", threads);
  if (is_warm) set("warm_start", *is_warm ? 1 : 0);
  stats["hits"] = set("one_sided_hits", one_sided_hits_) + set("local_hits", local_hits_) +
                  stats["served_gets"];
  stats["misses"] = set("one_sided_misses", one_sided_misses_) + stats["served_misses"];
  return stats;
}

}  // namespace leasekv::server
