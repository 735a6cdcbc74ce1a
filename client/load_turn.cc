#include "client/load_turn.h"

#include "common/secret.h"

namespace leasekv::client {

using proto::Op;

Status LoadTurn::Ask(Client& client, std::string* value) {
  if (!waiting_since_) {
    value->clear();
    LEASEKV_RETURN_IF_ERROR(proto::CheckTtl(options_.ttl));
    LEASEKV_RETURN_IF_ERROR(proto::CheckLoadLimit(options_.load_limit));
    Status got = client.Get(key_, value, nullptr, {options_.timeout});
    if (!got.IsNotFound()) return got;
    LEASEKV_ASSIGN_OR_RETURN(claimant_, RandomSecret<uint64_t>());
  }
  Client::Impl& impl = Client::Impl::Of(client);
  proto::Reply reply;
  Status status = impl.RunOne({.request = {.op = Op::kClaimFill,
                                           .ttl_ns = options_.load_limit.count(),
                                           .version = claimant_},
                               .key = key_,
                               .reply_value = value},
                              options_.timeout, &reply);
  if (!status.ok()) value->clear();
  ticket_ = status.IsNotFound() ? reply.version : 0;
  if (status.code() == Code::kAlreadyExists) LEASEKV_RETURN_IF_ERROR(PlanPause(impl));
  return status;
}

// Asking again costs the server less than holding the request, and adds an eighth to the wait.
Status LoadTurn::PlanPause(Client::Impl& impl) {
  const Instant now = impl.clock().Now();
  if (!waiting_since_) waiting_since_ = now;
  const Duration waited = now - *waiting_since_;
  pause_ = std::clamp<Duration>(waited / 8, 200us, Deadline::kCancelInterval);
  if (impl.context().IsCancelled()) return Error(Code::kDeadlineExceeded, "the call was cancelled");
  if (waited - 2 * options_.load_limit < impl.DeadlineFor(options_.timeout).timeout()) return {};
  return Error(Code::kDeadlineExceeded, "other callers have been loading the key for ",
               FormatDuration(waited), " with no result; check their loaders, or raise load_limit");
}

Status LoadTurn::Fill(Client& client, std::string_view value) const {
  if (ticket_ == 0) return {};
  const proto::Request fill{
      .op = Op::kFill, .flags = options_.flags, .ttl_ns = options_.ttl.count(), .version = ticket_};
  Status status = Client::Impl::Of(client).RunOne({.request = fill, .key = key_, .value = value},
                                                  options_.timeout);
  const bool lost_race =
      status.code() == Code::kVersionMismatch || status.code() == Code::kAlreadyExists;
  return lost_race ? Status() : status;
}

// If this fails, the load limit does the same.
void LoadTurn::GiveUp(Client& client) const {
  if (ticket_ == 0) return;
  (void)Client::Impl::Of(client).RunOne(
      {.request = {.op = Op::kDropFill, .version = ticket_}, .key = key_}, options_.timeout);
}

}  // namespace leasekv::client
