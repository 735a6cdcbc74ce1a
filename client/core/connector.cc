#include "client/core/connector.h"

#include "common/transport/ruled_out.h"

namespace leasekv::client {

Connector::Connector(std::shared_ptr<Dialer> dialer, Prepare prepare, Duration timeout,
                     Clock& clock, const Attempts::Spawn& spawn, Duration longest_pause)
    : dialer_(std::move(dialer)),
      prepare_(std::move(prepare)),
      attempts_(std::bind_front(&Connector::TryConnect, this),
                {.longest_time = timeout, .longest_pause = longest_pause}, clock, spawn),
      upgrades_(std::bind_front(&Connector::TryUpgrade, this),
                {.first_time = 10s,
                 .first_pause = kFirstUpgradePause,
                 .longest_pause = kLongestUpgradePause,
                 .is_optional = true},
                clock, spawn) {}

std::unique_ptr<Connection> Connector::Connect(Deadline* wait) {
  return attempts_.Poll(wait) ? Use(std::move(connected_)) : nullptr;
}

std::unique_ptr<Connection> Connector::Upgrade() {
  if (!upgrades_.Poll()) {
    if (upgrades_.running()) return nullptr;
    faster_.reset();
    may_upgrade_ = IsTransient(upgrades_.failure());
    return nullptr;
  }
  // It may have waited long for this call.
  faster_->channel().CheckPeer();
  if (faster_->status().ok()) return Use(std::move(faster_));
  upgrades_.OnFailure(Status(Code::kUnavailable));
  return nullptr;
}

std::unique_ptr<Connection> Connector::Use(std::unique_ptr<Connection> connection) {
  in_use_ = connection->link().transport;
  may_upgrade_ = connection->link().may_improve;
  upgrades_.Cancel();
  if (may_upgrade_) upgrades_.OnFailure(Status(Code::kUnavailable));
  return connection;
}

Status Connector::TryConnect(Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(Link link, dialer_->Dial(deadline));
  connected_ = prepare_(std::move(link));
  return {};
}

// It fails with a code that may pass if a later attempt could do better.
Status Connector::TryUpgrade(Deadline& deadline) {
  LEASEKV_ASSIGN_OR_RETURN(Link link, dialer_->Dial(deadline));
  // Transports are numbered from the fastest.
  if (link.transport >= in_use_) return Status(link.may_improve ? Code::kUnavailable : kRuledOut);
  std::unique_ptr<Connection> connection = prepare_(std::move(link));
  Call ping{.command = {.op = proto::Op::kPing}};
  if (!connection->Await(ping, deadline).ok()) return Status(Code::kUnavailable);
  faster_ = std::move(connection);
  return {};
}

}  // namespace leasekv::client
