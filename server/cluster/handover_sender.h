#pragma once

#include "client/core/connection.h"
#include "proto/server_time.h"

namespace leasekv::server {

// The sending end of a handover. Its calls block, each for as long as it makes progress. After a
// failure it must not be used again.
class HandoverSender {
 public:
  // A wait ends after `timeout`, or once `stopping` says so.
  HandoverSender(client::Link link, Clock& clock, Duration timeout, Deadline::Cancelled stopping)
      : connection_(std::move(link), clock, counters_),
        clock_(clock),
        timeout_(timeout),
        stopping_(std::move(stopping)) {}

  // Asks whether the target expects the shard. Gives a time that its clock has reached.
  Result<proto::ServerTime> Offer(size_t shard, int64_t move, Duration timeout);

  // Returns when the target has taken them.
  Status Send(std::string_view records);

  // How many records the target has had to drop or evict, for lack of room.
  uint64_t lost() const { return lost_; }

 private:
  Status Await(client::Call& call, Duration timeout);

  client::CoreCounters counters_;
  client::Connection connection_;
  Clock& clock_;
  const Duration timeout_;
  const Deadline::Cancelled stopping_;
  uint64_t lost_ = 0;
};

}  // namespace leasekv::server
