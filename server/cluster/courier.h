#pragma once

#include <memory>

#include "server/engine/engine.h"

namespace leasekv::server {

// The sending end of a handover. Its calls block, each for as long as it makes progress.
class Courier {
 public:
  // The channel's server has accepted us.
  Courier(std::unique_ptr<Channel> channel, Clock& clock, Duration timeout)
      : channel_(std::move(channel)), clock_(clock), timeout_(timeout) {}

  // Asks whether the target expects the shard. Gives a time that its clock has reached.
  Result<ServerTime> Offer(size_t shard, int64_t move);

  Status Send(std::string_view records);

  // Returns when the target has taken all that was sent.
  Status Finish() { return Ask({.op = proto::Op::kPing}).status(); }

 private:
  Result<proto::Reply> Ask(const proto::Request& request);
  Status AwaitRoom();
  Status Silence() const;

  const std::unique_ptr<Channel> channel_;
  Clock& clock_;
  const Duration timeout_;
};

}  // namespace leasekv::server
