#pragma once

#include "server/cluster/shard_manager.h"

namespace leasekv::server {

// Takes a server out of its cluster without failing any request: hands its shards over, waits for
// clients to switch to the new owners, and leaves. Every wait is bounded.
class Departure {
 public:
  // `interrupted` is polled during every wait, and ends the departure at once if it returns true.
  Departure(Membership& membership, ShardManager& manager, Engine& engine,
            const Ownership& ownership, const ClusterTimes& times, Clock& clock,
            const Deadline::Cancelled& interrupted)
      : membership_(membership),
        manager_(manager),
        engine_(engine),
        ownership_(ownership),
        times_(times),
        clock_(clock),
        ask_(interrupted) {}

  // The Membership and the ShardManager must be running. An error says what is lost, and why.
  Status Run();

 private:
  Status AwaitHandover();
  // Polls `done`. Returns false if `limit` passes or the departure is interrupted first.
  bool Await(Duration limit, const std::function<bool()>& done);
  bool has_authority() { return ownership_.AuthorityLeft(engine_.Now()) > 0ns; }

  Membership& membership_;
  ShardManager& manager_;
  Engine& engine_;
  const Ownership& ownership_;
  const ClusterTimes times_;
  Clock& clock_;
  const Deadline::Cancelled& ask_;
  bool interrupted_ = false;
};

}  // namespace leasekv::server
