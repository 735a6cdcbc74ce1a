#pragma once

#include <memory>

#include "server/engine/engine.h"

namespace leasekv::server {

// The sending end of a handover. Its calls block, each for as long as it makes progress.
class Courier {
 public:
  // The channel's server has accepted us. A wait ends after `timeout`, or once `stopping` says so.
  Courier(std::unique_ptr<Channel> channel, Clock& clock, Duration timeout,
          Deadline::Cancelled stopping)
      : channel_(std::move(channel)),
        clock_(clock),
        timeout_(timeout),
        stopping_(std::move(stopping)) {}

  // Asks whether the target expects the shard. Gives a time that its clock has reached.
  Result<ServerTime> Offer(size_t shard, int64_t move, Duration timeout);

  Status Send(std::string_view records);

  // Returns when the target has taken all that was sent, with how many records it had to drop or
  // evict for lack of room.
  Result<uint64_t> Finish();

 private:
  Result<proto::Reply> Ask(const proto::Request& request, Duration timeout,
                           std::string_view* value = nullptr);
  Status AwaitRoom();

  const std::unique_ptr<Channel> channel_;
  Clock& clock_;
  const Duration timeout_;
  const Deadline::Cancelled stopping_;
};

}  // namespace leasekv::server
