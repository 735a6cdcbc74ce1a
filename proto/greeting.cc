#include "proto/greeting.h"

#include "common/hash.h"

namespace leasekv::proto {

Result<Greeting> Greet(Channel& channel, std::string_view token, Deadline& deadline) {
  channel.Send(BytesOf(Hello{}), token);
  channel.Flush();
  LEASEKV_ASSIGN_OR_RETURN(std::string_view message, AwaitMessage(channel, deadline));
  LEASEKV_ASSIGN_OR_RETURN(const Hello hello, TakeHello(message));
  if (hello.code != Code::kOk) return Status(hello.code, Escape(message));
  const std::optional<Welcome> welcome = Take<Welcome>(message);
  if (!welcome || !welcome->geometry.IsValid()) {
    return Error(Code::kProtocolError, "the server's welcome is malformed");
  }
  return Greeting{*welcome, Escape(message)};
}

uint64_t ClusterId(std::string_view name) { return Hash(name, /*seed=*/0) | 1; }

Status CheckMember(const Welcome& welcome, std::string_view cluster) {
  if (welcome.cluster_id == ClusterId(cluster)) return {};
  return Error(Code::kUnavailable, "the server there is no member of the cluster ", Escape(cluster),
               "; check its --etcd and --cluster");
}

Result<std::string_view> AwaitMessage(Channel& channel, Deadline& deadline) {
  while (true) {
    if (const std::optional<std::string_view> message = channel.Receive()) return *message;
    LEASEKV_RETURN_IF_ERROR(channel.status());
    if (deadline.Passed()) return NoAnswer(deadline);
    channel.Wait(/*for_room=*/false, deadline);
  }
}

Status NoAnswer(const Deadline& deadline) {
  if (deadline.cancelled()) return Error(Code::kDeadlineExceeded, "the call was cancelled");
  return Error(
      Code::kDeadlineExceeded, "the server did not answer within ",
      FormatDuration(deadline.timeout()),
      "; it may be stopped, overloaded or just started, or a write may be waiting for a dead "
      "client's read lease (--max_read_lease); check it or allow more time");
}

}  // namespace leasekv::proto
