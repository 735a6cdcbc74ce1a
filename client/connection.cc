#include "client/connection.h"

namespace leasekv::client {
namespace {

using proto::Op;

// After a pause this long, a system call to see whether the server has gone is cheap, and saves a
// write from being sent to nobody and reported as unknown.
constexpr Duration kCheckPeerAfter = 1ms;

Status Unexpected() {
  return Error(Code::kProtocolError, "the server sent a reply that fits no request");
}

}  // namespace

Status Connection::Exchange(std::span<Call> calls, Deadline& deadline) {
  LEASEKV_RETURN_IF_ERROR(Begin(calls));
  while (true) {
    Wait(deadline);
    LEASEKV_RETURN_IF_ERROR(Advance());
    if (is_over()) return {};
    if (deadline.Passed()) return proto::NoAnswer(deadline);
  }
}

Status Connection::Begin(std::span<Call> calls) {
  const Instant now = clock_.Now();
  if (now - last_exchange_ > kCheckPeerAfter) channel_.CheckPeer();
  last_exchange_ = now;
  LEASEKV_RETURN_IF_ERROR(failure_);
  LEASEKV_RETURN_IF_ERROR(channel_.status());

  progress_ = {.calls = calls, .first_id = next_id_};
  next_id_ += calls.size();
  for (const Call& call : calls) progress_.unanswered += call.done() ? 0 : 1;

  // Renewals go first, so that the server knows of them when a write makes it evict.
  const bool report_due = now - last_report_ > proto::kReportInterval;
  if (report_due) last_report_ = now;
  SendRenewals(report_due);
  SendRequests(progress_, now);
  return {};
}

Status Connection::Advance() {
  LEASEKV_RETURN_IF_ERROR(ReceiveReplies(progress_));
  if (is_over()) return {};
  LEASEKV_RETURN_IF_ERROR(channel_.status());
  SendRequests(progress_, clock_.Now());
  return {};
}

void Connection::Announce(Progress& progress) {
  constexpr size_t kLeastKeys = 4;
  std::array<uint64_t, proto::kMaxPrefetchKeys> hashes;
  const size_t count = std::min(hashes.size(), progress.calls.size() - progress.next_to_send);
  progress.announced = progress.next_to_send + count;
  if (count < kLeastKeys) return;
  for (size_t i = 0; i < count; ++i)
    hashes[i] = geometry().HashKey(progress.calls[progress.next_to_send + i].key);
  const bool writes = proto::IsWrite(progress.calls[progress.next_to_send].request.op);
  channel_.Send(
      BytesOf(proto::Request{.op = Op::kPrefetch, .flags = writes ? proto::kPrefetchForWrites : 0}),
      BytesOfAll(std::span(hashes).first(count)));
  // Where a flush is cheap, the server fetches the records while the requests are written.
  if (channel_.reads_by_copying()) channel_.Flush();
}

void Connection::SendRequests(Progress& progress, Instant now) {
  while (progress.next_to_send < progress.calls.size()) {
    Call& call = progress.calls[progress.next_to_send];
    if (call.state == Call::State::kUnsent) {
      if (!channel_.HasRoom()) break;
      if (progress.next_to_send >= progress.announced) {
        Announce(progress);
        continue;
      }
      // The server refuses an oversized value by its size alone.
      const std::string_view value = call.value.size() <= proto::kMaxValueBytes ? call.value : "";
      proto::Request request = call.request;
      request.id = progress.first_id + progress.next_to_send;
      std::string_view key;
      if (progress.value_bytes_sent == 0) {
        key = call.key;
        request.lease_for = std::chrono::ceil<proto::LeaseForUnits>(call.lease_for).count();
        request.key_size = key.size();
        request.value_size = std::min<size_t>(call.value.size(), UINT32_MAX);
        call.sent_at = now;
      } else {
        request.op = Op::kMore;
      }
      std::array<char, sizeof(request) + proto::kMaxKeyBytes> head;
      const char* head_end = CopyTo(CopyTo(head.data(), BytesOf(request)), key);
      const std::string_view part =
          value.substr(progress.value_bytes_sent, proto::kMaxRequestBody - key.size());
      channel_.Send({head.data(), head_end}, part);
      progress.value_bytes_sent += part.size();
      if (progress.value_bytes_sent < value.size()) continue;
      call.state = Call::State::kSent;
    }
    progress.value_bytes_sent = 0;
    ++progress.next_to_send;
  }
  channel_.Flush();
}

Status Connection::ReceiveReplies(Progress& progress) {
  while (const std::optional<std::string_view> message = channel_.Receive()) {
    LEASEKV_RETURN_IF_ERROR(TakeReply(progress, *message));
    if (progress.unanswered == 0) break;
  }
  return {};
}

Status Connection::TakeReply(Progress& progress, std::string_view message) {
  const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
  if (!reply) return Unexpected();
  if (reply->op == Op::kError) return {Code::kProtocolError, Escape(message)};
  if (ping_ && reply->id == ping_->id) {
    trust_.OnReply(*reply, std::exchange(ping_, std::nullopt)->sent_at);
    return {};
  }

  const uint32_t index = reply->id - progress.first_id;
  if (index >= progress.calls.size()) return Unexpected();
  Call& call = progress.calls[index];
  const bool in_order = progress.receiving != nullptr
                            ? reply->op == Op::kMore && progress.receiving == &call
                            : reply->op == call.request.op && call.state == Call::State::kSent;
  if (!in_order || reply->value_size > proto::kMaxValueBytes) return Unexpected();

  if (reply->op != Op::kMore) {
    trust_.OnReply(*reply, call.sent_at);
    call.reply = *reply;
    call.status = reply->code == Code::kOk ? Status() : Status(reply->code, Escape(message));
    if (call.reply_value.wanted()) call.reply_value.Expect(reply->value_size);
  }
  if (call.reply_value.wanted() && call.status.ok()) {
    call.reply_value.Append(message);
    if (call.reply_value.size() > call.reply.value_size) return Unexpected();
    progress.receiving = call.reply_value.size() < call.reply.value_size ? &call : nullptr;
    if (progress.receiving != nullptr) return {};
  }
  call.state = Call::State::kDone;
  --progress.unanswered;
  return {};
}

void Connection::RegainTrust(Deadline& deadline) {
  Call ping{.request = {.op = Op::kPing}};
  NoteFailure(Exchange({&ping, 1}, deadline));
  ++counters_.messages;
}

void Connection::NoteFailure(Status status) {
  if (status.ok()) return;
  failure_ = std::move(status);
  trust_ = {};
}

void Connection::Attend(Instant now) {
  if (ping_) {
    Progress no_calls;
    NoteFailure(ReceiveReplies(no_calls));
  } else if (trust_.WantsExtension(now) && channel_.HasRoom()) {
    ping_ = {next_id_++, now};
    channel_.Send(BytesOf(proto::Request{.op = Op::kPing, .id = ping_->id}), {});
    ++counters_.messages;
    SendRenewals(/*even_if_none=*/true);
  }
  if (renewals_.IsDue(trust_.LikelyServerTime(now))) SendRenewals();
  channel_.Flush();
}

// With no room they stay in the batch, which takes no more until it has gone.
void Connection::SendRenewals(bool even_if_none) {
  const std::span<const proto::RecordId> batch = renewals_.renewals();
  const bool report = even_if_none && unreported_ != proto::ReadCounts{};
  if ((batch.empty() && !report) || !channel_.HasRoom()) return;
  channel_.Send(BytesOf(proto::RenewHead{.counts = std::exchange(unreported_, {})}),
                BytesOfAll(batch));
  ++counters_.messages;
  counters_.renewed_keys += renewals_.renewal_count();
  renewals_.Clear();
}

}  // namespace leasekv::client
