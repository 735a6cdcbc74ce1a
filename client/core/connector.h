#pragma once

#include "client/core/attempts.h"
#include "client/core/connection.h"

namespace leasekv::client {

// Makes the connections to one server. While one is in use that `auto` had to settle for, it looks
// for a faster transport in the background.
class Connector {
 public:
  static constexpr Duration kFirstUpgradePause = 200ms;
  static constexpr Duration kLongestUpgradePause = 30s;

  // Makes a link ready for use. It may run on another thread.
  using Prepare = std::function<std::unique_ptr<Connection>(Link)>;

  Connector(std::shared_ptr<Dialer> dialer, Prepare prepare, Duration timeout, Clock& clock,
            const Attempts::Spawn& spawn, Duration longest_pause = BackOff::kLongestPause);

  // As in Attempts::Poll. Null until an attempt succeeds.
  std::unique_ptr<Connection> Connect(Deadline* wait);

  // A faster connection that has answered a request, once there is one. It never waits.
  std::unique_ptr<Connection> Upgrade();
  bool may_upgrade() const { return may_upgrade_; }

  Attempts& attempts() { return attempts_; }

  // Has the attempts end soon. Returns whether they have, so that destroying this would not wait.
  bool Stop() {
    attempts_.Cancel();
    upgrades_.Cancel();
    return !attempts_.has_thread() && !upgrades_.has_thread();
  }

 private:
  Status TryConnect(Deadline& deadline);
  Status TryUpgrade(Deadline& deadline);
  std::unique_ptr<Connection> Use(std::unique_ptr<Connection> connection);

  const std::shared_ptr<Dialer> dialer_;
  const Prepare prepare_;
  bool may_upgrade_ = false;
  std::atomic<Transport> in_use_ = Transport::kTcp;
  std::unique_ptr<Connection> connected_;
  std::unique_ptr<Connection> faster_;
  Attempts attempts_;  // These come last, since their threads use the rest.
  Attempts upgrades_;
};

}  // namespace leasekv::client
