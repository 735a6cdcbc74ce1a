#include "client/client_impl.h"

namespace leasekv {

Status Client::Impl::RunOne(client::Call call, std::optional<Duration> timeout,
                            proto::Reply* reply) {
  Deadline deadline = DeadlineFor(timeout);
  Execute({&call, 1}, deadline);
  if (reply != nullptr) *reply = call.reply;
  return std::move(call.status);
}

Status Client::Impl::Flush(std::optional<Duration> timeout) {
  Deadline deadline = DeadlineFor(timeout);
  return router_ ? router_->Flush(deadline)
                 : RunOne({.request = {.op = proto::Op::kFlush}}, timeout);
}

Result<std::vector<std::string>> Client::Impl::Servers(std::optional<Duration> timeout) {
  Deadline deadline = DeadlineFor(timeout);
  if (router_) return router_->Addresses(deadline);
  return std::vector<std::string>(1);
}

Status Client::Impl::Register(std::span<char> buffer) {
  LEASEKV_RETURN_IF_ERROR(context_.buffers.Add(buffer));
  Status status;
  ForEachServer([&](client::ServerClient& server) {
    if (status.ok()) status = server.Register(buffer);
  });
  if (!status.ok()) LEASEKV_RETURN_IF_ERROR(Unregister(buffer));
  return status;
}

Status Client::Impl::Unregister(std::span<char> buffer) {
  LEASEKV_RETURN_IF_ERROR(context_.buffers.Remove(buffer));
  Deadline deadline = DeadlineFor(std::nullopt);
  ForEachServer([&](client::ServerClient& server) { server.Unregister(buffer, deadline); });
  return {};
}

}  // namespace leasekv
