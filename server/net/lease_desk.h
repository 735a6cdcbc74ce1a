#pragma once

#include <functional>
#include <memory>

#include "common/transport/channel.h"
#include "server/net/service.h"

namespace leasekv::server {

// A reply's header, with the server's time and the trust that it grants.
proto::Reply ReplyTo(const proto::Request& request, Engine& engine, ServerTime now);

// The part of a Session that deals in leases: renewals, read leases, recalls and releases.
// Each call needs room on the channel for one message.
class LeaseDesk {
 public:
  LeaseDesk(Service& service, Channel& channel, std::function<void()> wake)
      : service_(service),
        engine_(service.engine),
        channel_(channel),
        mailbox_(std::make_shared<Mailbox>(std::move(wake))) {}
  ~LeaseDesk();

  static bool Handles(proto::Op op) {
    return op == proto::Op::kRenew || op == proto::Op::kLease || op == proto::Op::kRelease;
  }

  // False if the message is malformed.
  bool Handle(const proto::Request& request, std::string_view body);

  // False if there were none to send.
  bool SendRecalls();

  const std::shared_ptr<Mailbox>& mailbox() const { return mailbox_; }

 private:
  Service& service_;
  Engine& engine_;
  Channel& channel_;
  const std::shared_ptr<Mailbox> mailbox_;
};

}  // namespace leasekv::server
