#pragma once

#include <algorithm>

#include "proto/messages.h"

namespace leasekv::client {

using proto::ServerTime;

// What a connection's replies prove: that the server's memory may be believed for a while, and
// how far its clock can have come. Both count from when the request was sent, because a reply may
// have been on its way for any length of time.
class Trust {
 public:
  void OnReply(const proto::Reply& reply, Instant sent) {
    const Duration term = proto::SafePartOf(std::chrono::milliseconds(reply.trust_ms));
    const ServerTime server_time{Duration(reply.server_time_ns)};
    // No server has run for that long, and sums with such a time would overflow.
    const bool is_sane =
        server_time >= ServerTime() && server_time < ServerTime(Duration::max() / 2);
    if (term == 0ns || !is_sane) return;
    // A request that waited at the server gives a loose bound. Keep the tighter.
    if (until_ == Instant::min() || server_time < LatestServerTime(sent)) {
      asked_at_ = sent;
      answered_at_ = server_time;
    }
    until_ = std::max(until_, sent + term);
    extend_at_ = until_ - term / 2;
  }

  Instant until() const { return until_; }
  bool HoldsAt(Instant now) const { return now < until_; }
  bool WantsExtension(Instant now) const { return now >= extend_at_; }

  // These need a reply to have come.
  ServerTime LatestServerTime(Instant now) const {
    return answered_at_ + proto::AtMostOnServer(std::max(now - asked_at_, 0ns));
  }
  ServerTime LikelyServerTime(Instant now) const { return answered_at_ + (now - asked_at_); }

 private:
  Instant until_ = Instant::min();
  Instant extend_at_ = Instant::min();
  Instant asked_at_;
  ServerTime answered_at_;
};

}  // namespace leasekv::client
