#include "server/cluster/courier.h"

#include "proto/greeting.h"

namespace leasekv::server {
namespace {

using proto::Op;

Status Silence(const Deadline& deadline) {
  if (deadline.cancelled()) return Error(Code::kDeadlineExceeded, "this server is stopping");
  return Error(Code::kDeadlineExceeded, "it was silent for ", FormatDuration(deadline.timeout()));
}

}  // namespace

Result<ServerTime> Courier::Offer(size_t shard, int64_t move, Duration timeout) {
  const proto::Request offer{.op = Op::kOffer,
                             .flags = static_cast<uint32_t>(shard),
                             .version = static_cast<uint64_t>(move)};
  LEASEKV_ASSIGN_OR_RETURN(const proto::Reply reply, Ask(offer, timeout));
  return ServerTime(Duration(reply.server_time_ns));
}

Status Courier::Send(std::string_view records) {
  while (!records.empty()) {
    LEASEKV_RETURN_IF_ERROR(AwaitRoom());
    const std::string_view part = records.substr(0, proto::kMaxRequestBody);
    channel_->Send(BytesOf(proto::Request{.op = Op::kAdopt}), part);
    records.remove_prefix(part.size());
  }
  channel_->Flush();
  return {};
}

Result<uint64_t> Courier::Finish() {
  std::string_view value;
  LEASEKV_RETURN_IF_ERROR(Ask({.op = Op::kAdopt}, timeout_, &value).status());
  const std::optional<uint64_t> lost = Take<uint64_t>(value);
  if (!lost) return Error(Code::kProtocolError, "its reply is cut short");
  return *lost;
}

Result<proto::Reply> Courier::Ask(const proto::Request& request, Duration timeout,
                                  std::string_view* value) {
  LEASEKV_RETURN_IF_ERROR(AwaitRoom());
  channel_->Send(BytesOf(request), {});
  channel_->Flush();
  Deadline deadline(clock_, timeout, &stopping_);
  Result<std::string_view> answer = proto::AwaitMessage(*channel_, deadline);
  if (!answer.ok()) return deadline.Passed() ? Silence(deadline) : answer.status();
  std::string_view message = *answer;
  const std::optional<proto::Reply> reply = Take<proto::Reply>(message);
  if (!reply) return Error(Code::kProtocolError, "its reply is cut short");
  if (reply->code != Code::kOk) return Status(reply->code, Escape(message));
  if (value != nullptr) *value = message;
  return *reply;
}

Status Courier::AwaitRoom() {
  for (Deadline deadline(clock_, timeout_, &stopping_); !channel_->HasRoom();
       channel_->Wait(/*for_room=*/true, deadline)) {
    channel_->Flush();
    // A channel that may have input does not wait.
    if (channel_->Receive()) return Error(Code::kProtocolError, "it has refused the records");
    LEASEKV_RETURN_IF_ERROR(channel_->status());
    if (deadline.Passed()) return Silence(deadline);
  }
  return channel_->status();
}

}  // namespace leasekv::server
