#include "server/cluster/failure_detector.h"

namespace leasekv::server {

// The clock is read after the challenge was seen, and thus after the challenged member sent its
// last committed heartbeat. So that member's authority has ended by the time its removal is due.
void FailureDetector::Note(const std::vector<cluster::Registry::Challenge>& challenges) {
  const Instant now = clock_.Now();
  // After an etcd outage every wait starts again, since the others need time to reconnect.
  const bool was_away = now - std::exchange(noted_at_, now) > times_.handover_timeout();
  std::map<uint64_t, Pending> standing;
  for (const cluster::Registry::Challenge& challenge : challenges) {
    const auto known = pending_.find(challenge.member);
    const bool is_new = was_away || known == pending_.end() ||
                        known->second.challenge.revision != challenge.revision;
    standing[challenge.member] = is_new ? Pending{challenge, now + challenge.term} : known->second;
  }
  pending_ = std::move(standing);
}

Result<bool> FailureDetector::RemoveOverdue() {
  bool any = false;
  for (const auto& [member, pending] : pending_) {
    if (noted_at_ < pending.due) continue;
    LEASEKV_ASSIGN_OR_RETURN(const bool removed, registry_.Remove(pending.challenge));
    any |= removed;
  }
  return any;
}

// Each member checks those that follow it in the ring of ids, up to the first that seems alive.
Result<bool> FailureDetector::ChallengeSilent(uint64_t self, uint64_t next) {
  if (next == self) return false;
  LEASEKV_ASSIGN_OR_RETURN(const bool suspect, registry_.SeemsSilent(next));
  if (!suspect) return false;
  LEASEKV_ASSIGN_OR_RETURN(std::vector<cluster::Member> ring, registry_.ReadMembers());
  std::sort(ring.begin(), ring.end(), [self](const cluster::Member& a, const cluster::Member& b) {
    return a.id - self < b.id - self;  // Unsigned wrap-around starts the ring at `self`.
  });
  bool any = false;
  Deadline deadline(clock_,
                    times_.call_timeout());  // A long scan must not delay our own heartbeat.
  for (const cluster::Member& member : ring) {
    if (member.id == self || pending_.contains(member.id)) continue;
    if (deadline.Passed()) break;
    LEASEKV_ASSIGN_OR_RETURN(const bool silent, registry_.SeemsSilent(member.id));
    if (!silent) break;
    LEASEKV_RETURN_IF_ERROR(registry_.PutChallenge(member));
    any = true;
  }
  return any;
}

Instant FailureDetector::next_due() const {
  Instant due = Instant::max();
  for (const auto& [member, pending] : pending_) due = std::min(due, pending.due);
  return due;
}

}  // namespace leasekv::server
