#pragma once

#include "client/core/call.h"
#include "client/core/counters.h"
#include "client/core/dialer.h"
#include "client/core/registered_buffers.h"
#include "client/core/trust.h"
#include "proto/renewal.h"

namespace leasekv::client {

// Speaks the native protocol on one link: any number of requests with their replies, and
// notifications both ways. Only the calls that take a deadline wait.
class Connection {
 public:
  Connection(Link link, Clock& clock, CoreCounters& counters)
      : link_(std::move(link)), channel_(*link_.channel), clock_(clock), counters_(counters) {}

  const Link& link() const { return link_; }
  Channel& channel() const { return channel_; }
  // After a failure the connection is useless.
  const Status& status() const { return failure_.ok() ? channel_.status() : failure_; }
  const Trust& trust() const { return trust_; }
  // When the latest request that has been answered was sent.
  Instant last_answered() const { return last_answered_; }

  void Send(Call& call) {
    call.key_hash = 0;
    unsent_.PushBack(call);
  }

  // Sends and receives what it can, and adds the calls that are done to `finished`. Returns whether
  // another call may do more at once.
  bool Advance(CallList& finished);
  bool SendRequests();                 // Its sending half.
  std::function<void(Call&)> on_sent;  // If set, it follows the flush.
  // Advance looks for no message while no reply is due. But a goodbye may come, and would end
  // every Wait at once.
  void TakeUnasked(CallList& finished) {
    if (!failure_.ok()) return;
    if (const auto message = channel_.Receive()) failure_ = Receive(*message, finished);
  }
  void Wait(Deadline& deadline) { channel_.Wait(/*for_room=*/has_output(), deadline); }
  // Sends a call, and advances and waits until it is done. Other calls that end meanwhile are not
  // reported.
  Status Await(Call& call, Deadline& deadline);

  bool has_output() const {
    return (!unsent_.empty() && !(pull_ && pull_->unhashed == 0 && !pull_->has_arrived)) ||
           must_cancel_;
  }
  bool has_calls() const {
    return !sent_.empty() ||
           (ping_.linked() ? unsent_.front() != &ping_ || unsent_.After(ping_) != nullptr
                           : !unsent_.empty());
  }
  bool awaits_replies() const { return in_flight_ > 0; }

  // Forgets a call that is not done. Its reply is dropped when it comes.
  void Abandon(Call& call);
  // If so, the server still READs the value of such a call. Only the end of the connection stops
  // it.
  bool has_abandoned_pull() const { return has_abandoned_pull_; }
  // Gives that reply to `call`, which has the id of one that was sent and abandoned.
  void AwaitInstead(Call& call) { sent_.PushBack(*(slots_[call.id].call = &call)); }
  // Gives up all that are not done, in their order. Each one's state says how far it got.
  void TakeBack(CallList& calls);

  // False if there is no room for it now. Advance, or the channel's Flush, gets it under way.
  bool Notify(const proto::Command& notification);
  std::function<void(std::string_view record_ids)> on_recall;

  // Asks for a reply that extends the trust, unless that has been done already.
  void Ping();
  Instant pinged_at() const { return pinged_at_; }  // Instant::max if none is unanswered.

  // One-sided reads are reported through these two.
  proto::RenewalBatch& renewals() { return renewals_; }
  proto::ReadCounts& unreported() { return unreported_; }
  // Follows such reads. Sends the renewals that are due, and extends the trust ahead of its end.
  void Maintain(Instant now) {
    if (!trust_.HoldsAt(now)) return;
    if (trust_.WantsExtension(now)) Ping();
    if (!renewals_.IsDue(trust_.LikelyServerTime(now))) return;
    SendRenewals();
    channel_.Flush();
  }
  // The counts of reads go along. With `even_if_none` they go alone too.
  void SendRenewals(bool even_if_none = false);

  // Registers these buffers with the channel, and no others. Returns the first failure, although a
  // buffer that cannot be pinned still works, with a copy.
  Status Pin(const RegisteredBuffers& buffers, Duration timeout);

 private:
  // A request that awaits its reply. Its id is its place in the table.
  struct Slot {
    proto::Op op;  // Call::kConnect if the slot is free.
    Call* call;    // Null for a ping, and once the call has been abandoned.
    Instant sent_at;
  };

  // The server's READs of a value, one buffer after another. The write counts as sent only after
  // them, so until then the call can be withdrawn, or sent again elsewhere.
  struct Pull {
    proto::ValueHasher hasher;
    size_t unhashed;
    size_t unasked;
    bool has_arrived = true;  // All that has been asked for.
  };

  bool Announce();
  uint16_t TakeSlot(Call& call, Instant now);
  void SendNextParts(const Call& call);
  bool MayBePulled(const Call& call) const;
  void AdvancePull(const Call& call, Pull& pull);
  size_t SendFirstMessage(const Call& call, uint16_t id);
  size_t SendHead(const proto::Command& command, size_t value_size, uint16_t id);
  Status Receive(std::string_view message, CallList& finished);

  Link link_;
  Channel& channel_;
  Clock& clock_;
  CoreCounters& counters_;
  Status failure_;
  RegisteredBuffers pinned_;

  CallList unsent_;
  CallList sent_;
  std::vector<Slot> slots_;
  std::vector<uint16_t> free_ids_;
  size_t in_flight_ = 0;
  size_t announced_ = 0;      // The unsent calls that the server has been told to prefetch for.
  size_t upload_left_ = 0;    // Of the first unsent call's value, once that has begun.
  std::optional<Pull> pull_;  // Of that value.
  bool must_cancel_ = false;  // That call has been abandoned.
  bool has_abandoned_pull_ = false;
  size_t download_left_ = 0;  // Of a reply that comes in parts,
  uint16_t download_id_ = 0;  // to this request.
  Instant last_sent_;
  Instant last_answered_ = Instant::min();

  Trust trust_;
  Call ping_{.command = {.op = proto::Op::kPing}};
  Instant pinged_at_ = Instant::max();
  proto::RenewalBatch renewals_;
  proto::ReadCounts unreported_;
  Instant last_report_;
};

}  // namespace leasekv::client
