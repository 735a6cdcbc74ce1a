#include "server/cluster/departure.h"

namespace leasekv::server {

Status Departure::Run() {
  membership_.Ask(Membership::Goal::kHandOver);
  const Status handed_over = AwaitHandover();
  const auto records_left = static_cast<uint64_t>(engine_.Stats()["records"]);

  // A write that arrives as the server closes has an unknown outcome, so wait until clients have
  // stopped sending keys here.
  if (handed_over.ok()) {
    const ServerTime since = engine_.Now();
    Await(times_.lease, [&] {
      return engine_.Now() - std::max(since, ownership_.key_refused_at()) > 2 * times_.heartbeat();
    });
  }
  // If this member just vanished, the others (or the next to start) would wait a term to remove it.
  manager_.Retire();
  Await(times_.lease, [&] { return manager_.has_retired() || !has_authority(); });
  if (manager_.has_retired()) {
    membership_.Ask(Membership::Goal::kLeave);
    Await(times_.lease, [&] { return membership_.has_left() || !has_authority(); });
    // Wait for clients to get the new map, since they ask all its members for statistics or
    // flushes.
    if (handed_over.ok()) Await(times_.heartbeat(), [] { return false; });
  }

  const uint64_t lost = manager_.lost_records() + records_left;
  if (lost == 0 && (handed_over.ok() || membership_.has_left())) return {};
  return Error(Code::kUnavailable, "it stops, and up to ", lost, " records are lost: ",
               handed_over.ok() ? "not all found a place on other members" : handed_over.message());
}

Status Departure::AwaitHandover() {
  Status outcome;
  const auto fail = [&](std::string_view why) {
    outcome = Error(Code::kUnavailable, why);
    return true;
  };
  ptrdiff_t shards_left = 0;
  Instant progress_at = clock_.Now();
  const bool ended = Await(Duration::max(), [&] {
    const Membership::View view = membership_.view();
    if (view.ended || view.id == 0) return fail("it is no longer a member");
    if (!has_authority()) return fail("it cannot reach etcd");
    const cluster::ShardMap& map = *view.map;
    const uint16_t self = map.NumberOf(view.id);
    const ptrdiff_t shards = std::count_if(
        map.places.begin(), map.places.end(),
        [self](const auto& place) { return place.owner == self || place.target == self; });
    const Instant now = clock_.Now();
    if (std::exchange(shards_left, shards) != shards || manager_.is_at_work()) progress_at = now;

    if (self == cluster::ShardMap::kNobody || !map.members[self].stopping)
      return now - progress_at > times_.lease && fail("etcd takes no change to the map");
    if (shards == 0) return true;
    if (std::all_of(map.members.begin(), map.members.end(),
                    [](const cluster::Member& member) { return member.stopping; }))
      return fail("no other member is left to take them");
    return now - progress_at > times_.retry_period() + times_.lease &&
           fail("its shards do not move");
  });
  return ended ? outcome : Error(Code::kUnavailable, "it was told again to stop");
}

bool Departure::Await(Duration limit, const std::function<bool()>& done) {
  for (Deadline deadline(clock_, limit); !deadline.Passed();
       clock_.SleepFor(times_.poll_interval())) {
    interrupted_ = interrupted_ || ask_();
    if (interrupted_) break;
    if (done()) return true;
  }
  return false;
}

}  // namespace leasekv::server
