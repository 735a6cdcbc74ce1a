#include "server/cluster/handover_sender.h"

namespace leasekv::server {

Result<proto::ServerTime> HandoverSender::Offer(size_t shard, int64_t move, Duration timeout) {
  client::Call offer{.command = {.op = proto::Op::kOffer,
                                 .flags = static_cast<uint32_t>(shard),
                                 .version = static_cast<uint64_t>(move)}};
  LEASEKV_RETURN_IF_ERROR(Await(offer, timeout));
  return proto::ServerTime(Duration(offer.reply.server_time_ns));
}

// The target answers in order, so the last of the parts that are sent together speaks for all.
Status HandoverSender::Send(std::string_view records) {
  while (!records.empty()) {
    std::array<client::Call, 32> parts;
    for (client::Call& part : parts) {
      part.command = {.op = proto::Op::kAdopt, .value = records.substr(0, proto::kMaxRequestBody)};
      records.remove_prefix(part.command.value.size());
      if (records.empty() || &part == &parts.back()) {
        LEASEKV_RETURN_IF_ERROR(Await(part, timeout_));
        lost_ = part.reply.version;
        break;
      }
      connection_.Send(part);
    }
  }
  return {};
}

Status HandoverSender::Await(client::Call& call, Duration timeout) {
  Deadline deadline(clock_, timeout, &stopping_);
  Status status = connection_.Await(call, deadline);
  if (status.code() != Code::kDeadlineExceeded) return status;
  if (deadline.cancelled()) return Error(Code::kDeadlineExceeded, "this server is stopping");
  return Error(Code::kDeadlineExceeded, "it was silent for ", FormatDuration(timeout));
}

}  // namespace leasekv::server
