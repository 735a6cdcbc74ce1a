#include "server/net/lease_desk.h"

namespace leasekv::server {

using proto::Op;

proto::Reply ReplyTo(const proto::Request& request, Engine& engine, ServerTime now) {
  return {.op = request.op,
          .trust_ms = static_cast<uint16_t>(engine.GrantTrust(now) / 1ms),
          .id = request.id,
          .server_time_ns = now.time_since_epoch().count()};
}

LeaseDesk::~LeaseDesk() { mailbox_->Close(); }

bool LeaseDesk::Handle(const proto::Request& request, std::string_view body) {
  const ServerTime now = engine_.Now();
  if (request.op == Op::kRenew) {
    const std::optional<proto::ReadCounts> counts = Take<proto::ReadCounts>(body);
    if (!counts) return false;
    service_.Add(*counts);
    while (const auto record = Take<proto::RecordId>(body)) engine_.Renew(*record, now);
  } else if (request.op == Op::kRelease && !body.empty()) {
    while (const auto record = Take<proto::RecordId>(body))
      engine_.ReleaseReadLease(mailbox_, *record);
  } else if (request.op == Op::kRelease) {
    mailbox_->ReleaseAll();
    channel_.Send(BytesOf(ReplyTo(request, engine_, now)), {});
  } else {
    std::vector<proto::LeaseTermUs> terms;
    while (const auto wanted = Take<proto::LeaseRequest>(body)) {
      // After releasing all, a client's leases would count for nothing.
      terms.push_back(mailbox_->released()
                          ? 0
                          : engine_.GrantReadLease(mailbox_, *wanted, request.flags, now) / 1us);
    }
    if (body.empty())
      channel_.Send(BytesOf(ReplyTo(request, engine_, now)), BytesOfAll(std::span(terms)));
  }
  return body.empty();
}

bool LeaseDesk::SendRecalls() {
  if (!mailbox_->has_recalls()) return false;
  const std::vector<proto::RecordId> recalls = mailbox_->TakeRecalls(proto::kMaxRecordIds);
  channel_.Send(BytesOf(proto::Reply{.op = Op::kRecall}), BytesOfAll(std::span(recalls)));
  return true;
}

}  // namespace leasekv::server
