#pragma once

#include <atomic>
#include <memory>
#include <mutex>

#include "client/core/context.h"
#include "server/cluster/failure_detector.h"
#include "server/engine/engine.h"

namespace leasekv::server {

// Keeps a server in its cluster: sends the heartbeats that its authority rests on, fetches the map,
// removes dead members, and plans the next map if that falls to it. Run has a thread to itself; any
// other may call the rest.
class Membership : private client::Directory {
 public:
  struct View {
    uint64_t id = 0;
    std::shared_ptr<const cluster::ShardMap> map;  // Never null.
    bool ended = false;  // It joins again, under a new id, only after OnEmptied.
  };

  // What the server wants. It only moves down this list.
  enum class Goal {
    kStay,
    kHandOver,
    kLeave,  // Its shards go to others at once, so no client may be trusting it for any.
  };

  Membership(cluster::Registry& registry, cluster::Member self, Engine& engine,
             Ownership& ownership, const ClusterTimes& times, Clock& clock, ClusterLog log);

  // Goes on as a member that has restarted in place, if it has not been removed. It comes first.
  void Resume(uint64_t id) { self_.id = view_.id = id; }

  // Joins, and takes the first step. Run does that too, but reports no failure.
  Status Start() { return Step(); }
  void Run();
  void Stop() { stopping_ = true; }

  void Ask(Goal goal) { goal_ = goal; }
  bool has_left() const { return left_; }
  // Goal::kLeave, for when Run is not running.
  Status Leave();

  // Why it can never be a member again. It is ok until then, and until the records are dropped.
  Status failure() const;

  View view() const;
  void OnEmptied();

  // For a client core that follows this member's map. It must not outlive this.
  client::Environment ClientEnvironment(decltype(client::Environment::dialer_for) dialer_for) {
    return {.directory = {std::shared_ptr<void>(), static_cast<Directory*>(this)},
            .dialer_for = std::move(dialer_for),
            .clock = &clock_};
  }

  // Has the map fetched soon.
  void RequestRefresh() { refresh_requested_ = true; }

 private:
  void OnDelay(Duration /*waited*/) override { RequestRefresh(); }

  Status Step();
  Status AwaitNextStep(Instant last_step, Goal goal);
  void End(cluster::Registry::HeartbeatReply::State why);
  void GiveUp(Status why);
  Status FetchMap(int64_t least_epoch);
  Status PlanMap();

  cluster::Registry& registry_;
  cluster::Member self_;
  Engine& engine_;
  Ownership& ownership_;
  const ClusterTimes times_;
  Clock& clock_;
  const ClusterLog log_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> refresh_requested_ = false;
  std::atomic<Goal> goal_ = Goal::kStay;
  std::atomic<bool> left_ = false;

  FailureDetector detector_;
  uint64_t next_ = 0;  // The member that follows it in the ring.
  Instant plans_from_ = Instant::min();

  mutable std::mutex mutex_;
  View view_;  // Without its map, which is the directory's.
  Status failure_;
};

}  // namespace leasekv::server
