#pragma once

#include <optional>
#include <span>
#include <string>

#include "client/destination.h"
#include "client/dialer.h"
#include "client/trust.h"
#include "leasekv/client.h"
#include "proto/renewal.h"

namespace leasekv::client {

// One request and its outcome.
struct Call {
  enum class State {
    kUnsent,  // The server has at most a part of it, and will not act on that.
    kSent,
    kDone,
  };

  bool done() const { return state == State::kDone; }
  void Finish(Status outcome) {
    state = State::kDone;
    status = std::move(outcome);
  }

  proto::Request request;  // Its sizes and id are filled in when it is sent.
  std::string_view key;
  std::string_view value;
  Destination reply_value;
  Duration lease_for{0};
  std::string_view server;  // In a cluster, where it is to go whatever its key.

  State state = State::kUnsent;
  Instant sent_at;
  Status status;
  proto::Reply reply;
};

inline Status SkippedAfterUnknown() {
  return Error(Code::kUnavailable,
               "not sent, because an earlier write of the batch went unanswered");
}

// The messages on one link: requests with their replies, renewals, and pings.
class Connection {
 public:
  Connection(Link link, Clock& clock, Counters& counters)
      : link_(std::move(link)), channel_(*link_.channel), clock_(clock), counters_(counters) {}

  Channel& channel() { return channel_; }
  const proto::Geometry& geometry() const { return link_.geometry; }
  const Trust& trust() const { return trust_; }
  proto::RenewalBatch& renewals() { return renewals_; }
  proto::ReadCounts& unreported() { return unreported_; }

  // Sends the unsent calls, as many at a time as the channel takes, and awaits their replies.
  // After a failure the connection is useless, and each call's state says how far it got.
  Status Exchange(std::span<Call> calls, Deadline& deadline);

  // The same in steps: Begin, and then Wait and Advance in turn, until it is over or they fail.
  Status Begin(std::span<Call> calls);
  void Wait(Deadline& deadline) {
    channel_.Wait(/*for_room=*/progress_.next_to_send < progress_.calls.size(), deadline);
  }
  Status Advance();
  bool is_over() const { return progress_.unanswered == 0; }

  // Follows one-sided reads. Sends the renewals that are due and extends the trust term ahead of
  // its end, and waits for neither.
  void Maintain(Instant now) {
    if (!trust_.HoldsAt(now)) return;
    if (trust_.WantsExtension(now) || renewals_.IsDue(trust_.LikelyServerTime(now))) Attend(now);
  }

  // Waits for a reply that vouches for everything read from the server's memory so far.
  // A failure ends all trust, and the next Exchange reports it.
  void RegainTrust(Deadline& deadline);

  // The counts of reads go along. With `even_if_none` they go alone too.
  void SendRenewals(bool even_if_none = false);

 private:
  // How far an Exchange has come. Its calls have consecutive ids.
  struct Progress {
    std::span<Call> calls;
    uint32_t first_id = 0;
    size_t unanswered = 0;
    size_t next_to_send = 0;
    size_t announced = 0;  // The calls that the server has been told to prefetch for.
    size_t value_bytes_sent = 0;
    Call* receiving = nullptr;  // The call whose value is coming in parts.
  };

  void Attend(Instant now);
  void NoteFailure(Status status);
  void Announce(Progress& progress);
  void SendRequests(Progress& progress, Instant now);
  Status ReceiveReplies(Progress& progress);
  Status TakeReply(Progress& progress, std::string_view message);

  Link link_;
  Channel& channel_;
  Clock& clock_;
  Counters& counters_;
  Progress progress_;
  Trust trust_;
  proto::RenewalBatch renewals_;
  proto::ReadCounts unreported_;
  Instant last_report_;
  uint32_t next_id_ = 0;
  struct Ping {
    uint32_t id;
    Instant sent_at;
  };
  std::optional<Ping> ping_;  // Sent by Maintain, and not yet answered.
  Instant last_exchange_;
  Status failure_;  // Found outside an Exchange, and reported by the next.
};

}  // namespace leasekv::client
