#pragma once

#include <map>

#include "server/cluster/duty.h"
#include "server/cluster/handover_sender.h"
#include "server/cluster/membership.h"

namespace leasekv::server {

// Makes a server's shards follow the map, and hands over those that are to move.
//
// What keeps a cluster linearizable:
//   1. A shard leaves a living owner only when that owner has stopped answering for it, seen its
//      read leases end, removed its records, and then changed the map itself.
//   2. It leaves any other only when a challenge has stood for that member's term. By then its
//      authority has ended, and with it all that it granted.
//   3. So a record in a trusted server's memory is the only copy of its key. No miss is read there.
//   4. A server that has been removed drops every record before it joins again.
//   5. One that restarts in place keeps its id and its duties. So it is like one that has paused.
class ShardManager {
 public:
  // Gives a dialer for another member, which accepts this one as an admin.
  using DialerFor = std::function<std::shared_ptr<client::Dialer>(const std::string& address)>;

  ShardManager(Membership& membership, cluster::Registry& registry, Engine& engine,
               Ownership& ownership, DialerFor dialer_for, const ClusterTimes& times, Clock& clock,
               ClusterLog log);

  // It has a thread to itself.
  void Run();
  void Stop() { stopping_ = true; }

  // Has Run return between two handovers. The duties are then for a successor's Resume, which comes
  // before its Run.
  void Pause() { pausing_ = true; }
  const std::vector<Duty>& duties() const { return duties_; }
  void Resume(std::vector<Duty> duties);

  // Has Run drop what is left, and return. Once it has retired, no client can read a record here.
  void Retire() { retiring_ = true; }
  bool has_retired() const { return retired_; }

  // It is listing or sending records, which ends by itself.
  bool is_at_work() const { return at_work_; }
  // At most, since it began to drain.
  uint64_t lost_records() const { return lost_records_; }

  // After Run: whether the server has no record that a client could read.
  bool is_idle() const {
    return std::all_of(duties_.begin(), duties_.end(), [](const Duty& duty) {
      return duty.state == Ownership::State::kForeign || duty.progress != Duty::Progress::kHeld;
    });
  }

 private:
  using Shards = std::vector<size_t>;

  void Follow(const Membership::View& view);
  void DropEverything();
  bool is_ending() const { return stopping_ || retiring_; }
  bool HandOverSome();
  Shards NextBatchFor(uint64_t target);
  bool HandOver(const Shards& batch, const cluster::Member& target);
  Result<uint64_t> Empty(Shards batch, HandoverSender* sender, Duration clock_offset);
  void NoteLoss(uint64_t records);
  void GiveEmptiedShards();

  Membership& membership_;
  cluster::Registry& registry_;
  Engine& engine_;
  Ownership& ownership_;
  const DialerFor dialer_for_;
  const ClusterTimes times_;
  Clock& clock_;
  const ClusterLog log_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> pausing_ = false;
  std::atomic<bool> retiring_ = false;
  std::atomic<bool> retired_ = false;
  std::atomic<bool> at_work_ = false;
  std::atomic<uint64_t> lost_records_ = 0;

  Membership::View followed_;
  std::vector<Duty> duties_{cluster::kShards};
  bool has_moves_ = false;
  std::map<uint64_t, Instant> refusing_since_;  // By target.
};

}  // namespace leasekv::server
