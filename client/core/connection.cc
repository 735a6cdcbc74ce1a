#include "client/core/connection.h"

#include "proto/greeting.h"

namespace leasekv::client {
namespace {

using proto::Op;

// After a pause this long, a system call to see whether the server has gone is cheap, and saves a
// write from being sent to nobody and reported as unknown.
constexpr Duration kCheckPeerAfter = 1ms;
constexpr size_t kMaxInFlight = UINT16_MAX;
// Then the core's other connections get their turn.
constexpr int kMessagesPerTurn = 256;
// A shorter value is on its way in messages before a pull could begin.
constexpr size_t kLeastPulledBytes = 64 * kKiB;
// Hashing this much counts as one message of a turn.
constexpr size_t kHashedBytesPerMessage = 64 * kKiB;

// From the last `left` bytes of the call's value, those that lie in one buffer.
std::string_view NextPart(const Call& call, size_t left) {
  if (call.value_parts.empty()) return call.command.value.substr(call.command.value.size() - left);
  const std::span<const char> part = call.value_parts.From(call.value_size() - left);
  return {part.data(), part.size()};
}

Status Unexpected() {
  return Error(Code::kProtocolError, "the server sent a reply that fits no request");
}

}  // namespace

[[gnu::flatten]] bool Connection::Advance(CallList& finished) {
  int received = 0;
  for (; received < kMessagesPerTurn && failure_.ok() && (in_flight_ > 0 || on_recall);
       ++received) {
    const std::optional<std::string_view> message = channel_.Receive();
    if (!message) break;
    failure_ = Receive(*message, finished);
  }
  return (has_output() && SendRequests() && has_output()) || received > 0;
}

Status Connection::Await(Call& call, Deadline& deadline) {
  CallList finished;
  for (Send(call); !call.done();) {
    if (Advance(finished)) continue;
    if (!status().ok() || deadline.Passed()) {
      Abandon(call);
      return status().ok() ? proto::NoAnswer(deadline) : status();
    }
    Wait(deadline);
  }
  return call.status;
}

void Connection::Abandon(Call& call) {
  const bool is_partly_sent = upload_left_ > 0 && &call == unsent_.front();
  if (is_partly_sent || call.state == Call::State::kSent) slots_[call.id].call = nullptr;
  if (is_partly_sent) {
    upload_left_ = 0;
    has_abandoned_pull_ |= pull_ && !pull_->has_arrived;
    pull_.reset();
    must_cancel_ = true;
  }
  call.Unlink();
}

void Connection::TakeBack(CallList& calls) {
  ping_.Unlink();
  calls.TakeAllOf(sent_);
  calls.TakeAllOf(unsent_);
}

bool Connection::Notify(const proto::Command& notification) {
  // Nothing may come between the parts of a value.
  if (upload_left_ > 0 || must_cancel_ || !channel_.HasRoom()) return false;
  SendHead(notification, notification.value.size(), /*id=*/0);
  return true;
}

void Connection::Ping() {
  if (pinged_at_ != Instant::max()) return;
  pinged_at_ = clock_.Now();
  counters_.messages.Add();
  Send(ping_);
}

// With no room they stay in the batch, which takes no more until it has gone.
void Connection::SendRenewals(bool even_if_none) {
  const std::span<const proto::RecordId> batch = renewals_.renewals();
  if (batch.empty() && (!even_if_none || unreported_ == proto::ReadCounts{})) return;
  std::array<char, sizeof(unreported_) + proto::RenewalBatch::kCapacity * sizeof(batch[0])> body;
  const char* end = CopyTo(CopyTo(body.data(), BytesOf(unreported_)), BytesOfAll(batch));
  if (!Notify({.op = Op::kRenew, .value = {body.data(), end}})) return;
  counters_.messages.Add();
  counters_.renewed_keys.Add(renewals_.renewal_count());
  unreported_ = {};
  renewals_.Clear();
}

Status Connection::Pin(const RegisteredBuffers& buffers, Duration timeout) {
  Status first_failure;
  if (buffers.version() == pinned_.version()) return first_failure;
  const auto without = [](const RegisteredBuffers& these, const RegisteredBuffers& those) {
    std::vector<RegisteredBuffers::Buffer> rest;
    std::set_difference(these.sorted().begin(), these.sorted().end(), those.sorted().begin(),
                        those.sorted().end(), std::back_inserter(rest));
    return rest;
  };
  Deadline deadline(clock_, timeout);
  for (const auto& gone : without(pinned_, buffers)) {
    channel_.Quiesce(deadline);
    channel_.Unregister(gone.bytes);
  }
  for (const auto& added : without(buffers, pinned_)) {
    Status pinned = channel_.Register(added.bytes, added.version);
    if (first_failure.ok()) first_failure = std::move(pinned);
  }
  pinned_ = buffers;
  return first_failure;
}

[[gnu::flatten]] bool Connection::SendRequests() {
  const Instant now = clock_.Now();
  if (now - std::exchange(last_sent_, now) > kCheckPeerAfter && sent_.empty()) channel_.CheckPeer();
  if (!status().ok()) return false;
  // Renewals go first, so that the server knows of them when a write makes it evict.
  const bool report_due = now - last_report_ > proto::kReportInterval;
  if (report_due) last_report_ = now;
  SendRenewals(report_due);

  int messages = 0;
  Call* first_sent = nullptr;
  for (; messages < kMessagesPerTurn && has_output() && channel_.HasRoom(); ++messages) {
    if (std::exchange(must_cancel_, false)) {
      channel_.Send(BytesOf(proto::Request{.op = Op::kCancel}), {});
      continue;
    }
    Call& call = *unsent_.front();
    if (upload_left_ > 0) {
      SendNextParts(call);
    } else if (in_flight_ == kMaxInFlight) {
      break;
    } else if (announced_ == 0 && Announce()) {
      continue;
    } else {
      --announced_;
      upload_left_ = SendFirstMessage(call, TakeSlot(call, now));
      if (upload_left_ >= kLeastPulledBytes && MayBePulled(call)) {
        pull_.emplace(
            Pull{{call.value_size(), link_.geometry.seal_seed}, call.value_size(), upload_left_});
      }
    }
    if (upload_left_ > 0) continue;
    call.state = Call::State::kSent;
    &call == &ping_ ? call.Unlink() : sent_.PushBack(call);
    if (first_sent == nullptr && call.linked()) first_sent = &call;
  }
  channel_.Flush();
  for (Call* call = first_sent; on_sent && call != nullptr; call = sent_.After(*call))
    on_sent(*call);
  return messages > 0;
}

void Connection::SendNextParts(const Call& call) {
  if (pull_) return AdvancePull(call, *pull_);
  upload_left_ -=
      channel_.SendParts(BytesOf(proto::Request{.op = Op::kMore}), NextPart(call, upload_left_));
}

// Each pull takes a round trip, so it is not for small buffers. A server takes a transaction into
// its heap, where its card cannot write.
bool Connection::MayBePulled(const Call& call) const {
  if (call.command.op == Op::kTransaction) return false;
  if (call.value_size() < call.value_parts.buffers().size() * kLeastPulledBytes) return false;
  for (size_t left = upload_left_; left > 0; left -= NextPart(call, left).size()) {
    if (!channel_.Expose(NextPart(call, left))) return false;
  }
  return true;
}

// The value is hashed here while the server's card READs it, so the server's CPU never touches it.
void Connection::AdvancePull(const Call& call, Pull& pull) {
  if (pull.has_arrived && pull.unasked > 0) {
    const std::string_view part = NextPart(call, pull.unasked);
    // If the buffer has been unregistered meanwhile, the server ends the connection.
    const RemoteRegion exposed = channel_.Expose(part).value_or(RemoteRegion{});
    channel_.Send(BytesOf(proto::Request{.op = Op::kPull}), BytesOf(exposed));
    channel_.Flush();
    pull.unasked -= part.size();
    pull.has_arrived = false;
  } else if (pull.unhashed > 0) {
    const std::string_view part = NextPart(call, pull.unhashed).substr(0, kHashedBytesPerMessage);
    pull.hasher.Add(part);
    pull.unhashed -= part.size();
  } else if (pull.has_arrived) {
    channel_.Send(BytesOf(proto::Request{.op = Op::kEndPull}), pull.hasher.table());
    pull_.reset();
    upload_left_ = 0;
  }
}

// Tells the server the next few keys, so that its cache misses overlap. Returns whether it has.
bool Connection::Announce() {
  constexpr size_t kLeastKeys = 4;
  std::array<Call*, proto::kMaxPrefetchKeys> next;
  for (Call* call = unsent_.front(); call != nullptr && announced_ < next.size();
       call = unsent_.After(*call))
    next[announced_++] = call;
  if (announced_ < kLeastKeys || !next[0]->command.Is(proto::kOnKey)) return false;
  std::array<uint64_t, next.size()> hashes;
  for (size_t i = 0; i < announced_; ++i)
    hashes[i] = next[i]->key_hash = link_.geometry.HashKey(next[i]->command.key);
  Notify({.op = Op::kPrefetch,
          .flags = next[0]->command.writes() ? proto::kPrefetchForWrites : 0,
          .value = BytesOfAll(std::span(hashes).first(announced_))});
  // Where a flush is cheap, the server fetches the records while the requests are written.
  if (channel_.reads_by_copying()) channel_.Flush();
  return true;
}

uint16_t Connection::TakeSlot(Call& call, Instant now) {
  if (free_ids_.empty()) {
    free_ids_.push_back(slots_.size());
    slots_.emplace_back();
  }
  call.id = free_ids_.back();
  free_ids_.pop_back();
  ++in_flight_;
  slots_[call.id] = {call.command.op, &call == &ping_ ? nullptr : &call, now};
  if (call.command.op == Op::kGet) counters_.messages.Add();
  return call.id;
}

// These two return how much of the value is left.
size_t Connection::SendFirstMessage(const Call& call, uint16_t id) {
  if (call.value_parts.empty() && call.after.empty())
    return SendHead(call.command, call.command.value.size(), id);
  proto::Command command = call.command;
  proto::Modifiers modifiers = *command.modifiers;
  command.modifiers = &modifiers;
  if (!call.after.empty()) modifiers.parent_hash = link_.geometry.HashKey(call.after);
  std::string start;
  call.value_parts.ForEachIn(0, kMaxMessageBytes, [&](std::span<const char> part) {
    start.append(part.data(), part.size());
  });
  if (!call.value_parts.empty()) command.value = start;
  return SendHead(command, call.value_size(), id);
}

// The command has the whole value, or at least as much as fills a message.
size_t Connection::SendHead(const proto::Command& command, size_t value_size, uint16_t id) {
  // The server refuses an oversized value by its size alone.
  const bool omitted = value_size > proto::kMaxValueBytes || command.Has(proto::kValueOmitted);
  if (omitted) value_size = 0;
  std::string fields;
  if (omitted || command.modifiers != &proto::kNoModifiers) {
    proto::Modifiers modifiers = *command.modifiers;
    if (omitted) modifiers.switches |= proto::kValueOmitted;
    proto::EncodeFields(modifiers, fields);
  }
  const std::string_view value = omitted ? "" : command.value;
  const proto::Request request{
      .op = command.op,
      .lease_for = std::chrono::ceil<proto::LeaseForUnits>(command.lease_for).count(),
      .key_size = static_cast<uint16_t>(command.key.size()),
      .id = id,
      .fields_size = static_cast<uint16_t>(fields.size()),
      .value_size = static_cast<uint32_t>(value_size),
      .flags = command.flags,
      .ttl_ns = command.ttl.count(),
      .version = command.version};
  std::array<char, sizeof(request) + 2 * sizeof(proto::Modifiers) + proto::kMaxKeyBytes> head;
  const char* end = CopyTo(CopyTo(CopyTo(head.data(), BytesOf(request)), fields), command.key);
  const std::string_view part = value.substr(0, kMaxMessageBytes - (end - head.data()));
  channel_.Send({head.data(), end}, part);
  return value_size - part.size();
}

Status Connection::Receive(std::string_view message, CallList& finished) {
  const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
  if (!reply || reply->fields_size > message.size()) return Unexpected();
  const std::string_view fields = message.substr(0, reply->fields_size);
  message.remove_prefix(fields.size());
  if (reply->op == Op::kError) return {Code::kProtocolError, Escape(message)};
  if (reply->op == Op::kGoodbye) {
    for (Call* call = sent_.front(); call != nullptr; call = sent_.After(*call))
      call->state = Call::State::kUnsent;
    return Error(Code::kUnavailable, "the server has stopped");
  }
  if (reply->op == Op::kRecall && on_recall) on_recall(message);
  if (reply->op == Op::kPull && pull_) pull_->has_arrived = true;
  const bool is_part = reply->op == Op::kMore;
  if (proto::IsNotification(reply->op) && !is_part) return {};

  if (is_part != (download_left_ > 0)) return Unexpected();
  if (!is_part) download_id_ = reply->id;
  if (download_id_ >= slots_.size()) return Unexpected();
  Slot& slot = slots_[download_id_];
  Call* const call = slot.call;
  if (!is_part) {
    if (reply->op != slot.op || slot.op == Call::kConnect ||
        reply->value_size > proto::kMaxValueBytes ||
        (call != nullptr && call->state != Call::State::kSent))
      return Unexpected();
    // Of requests that were sent together, the first reply says the most.
    if (slot.sent_at != last_answered_ || trust_.WantsExtension(slot.sent_at))
      trust_.OnReply(*reply, slot.sent_at);
    last_answered_ = std::max(last_answered_, slot.sent_at);
    if (slot.op == Op::kPing && call == nullptr) pinged_at_ = Instant::max();
    const bool ok = reply->code == Code::kOk;
    download_left_ = ok ? reply->value_size : 0;
    if (call != nullptr) {
      if (call->details != nullptr)
        LEASEKV_RETURN_IF_ERROR(proto::DecodeFields(fields, *call->details));
      call->reply = *reply;
      call->status = ok ? Status() : Status(reply->code, Escape(message));
      call->result.Expect(download_left_);
    }
    if (!ok) message = {};
  }
  if (message.size() > download_left_) return Unexpected();
  if (call != nullptr) call->result.Append(message);
  download_left_ -= message.size();
  if (download_left_ > 0) return {};

  slot.op = Call::kConnect;
  free_ids_.push_back(download_id_);
  --in_flight_;
  if (call != nullptr) {
    call->state = Call::State::kDone;
    finished.PushBack(*call);
  }
  return {};
}

}  // namespace leasekv::client
