#pragma once

#include <memory>
#include <optional>

#include "client/cluster/router.h"
#include "client/server_client.h"

namespace leasekv {

// A client of one server, or of many. Tests make one with their own dialers and clock.
class Client::Impl {
 public:
  // `cache` may be null, and must outlive this.
  Impl(Options options, std::unique_ptr<client::Dialer> dialer, Clock& clock,
       client::ValueCache* cache = nullptr)
      : context_{std::move(options), clock}, server_(std::in_place, context_, std::move(dialer)) {
    server_->UseCache({std::shared_ptr<void>(), cache});
  }
  Impl(Options options, client::Router::Means means, Clock& clock)
      : context_{std::move(options), clock},
        router_(std::make_unique<client::Router>(context_, std::move(means))) {}

  // Client::Open, which gives up at `end` if that comes before its timeout.
  static Status Open(const Options& options, std::string_view address, std::optional<Instant> end,
                     std::unique_ptr<Client>* client);

  static Impl& Of(Client& client) { return *client.impl_; }

  const client::Context& context() const { return context_; }
  Clock& clock() const { return context_.clock; }
  bool has_many_servers() const { return router_ != nullptr; }

  // For a caller that has spent some of its time already. It holds until it is set again.
  void EndCallsBy(std::optional<Instant> end) { end_ = end; }

  Deadline DeadlineFor(std::optional<Duration> timeout) {
    const Options& options = context_.options;
    Duration time = timeout.value_or(options.timeout);
    if (end_) {
      // Errors name this time, so it is in whole milliseconds.
      const auto left = std::chrono::ceil<std::chrono::milliseconds>(*end_ - clock().Now());
      time = std::min<Duration>(time, std::max(left, 1ms));
    }
    return {clock(), time, options.cancelled ? &options.cancelled : nullptr};
  }

  // These are as in ServerClient and Router.

  Status Connect(Deadline& deadline) {
    return router_ ? router_->Connect(deadline) : server_->Connect(deadline);
  }

  void Execute(std::span<client::Call> calls, Deadline& deadline) {
    router_ ? router_->Execute(calls, deadline) : server_->Execute(calls, deadline);
  }

  bool GetLocal(std::string_view key, std::string* value, RecordInfo* info) {
    return router_ ? router_->GetLocal(key, value, info) : server_->GetLocal(key, value, info);
  }

  void Fetch(std::span<const client::Get> gets, Deadline& deadline) {
    context_.counters.gets += gets.size();
    router_ ? router_->Fetch(gets, deadline) : server_->Fetch(gets, deadline);
  }
  void FinishFetches(Deadline& deadline) {
    if (router_) router_->FinishFetches(deadline);
  }

  Status RunOne(client::Call call, std::optional<Duration> timeout, proto::Reply* reply = nullptr);
  Status Flush(std::optional<Duration> timeout);

  // What Call::server must be, to reach each server in turn.
  Result<std::vector<std::string>> Servers(std::optional<Duration> timeout);

  Status Register(std::span<char> buffer);
  Status Unregister(std::span<char> buffer);

 private:
  void ForEachServer(const std::function<void(client::ServerClient&)>& visit) {
    router_ ? router_->ForEachServer(visit) : visit(*server_);
  }

  client::Context context_;
  std::optional<Instant> end_;
  std::optional<client::ServerClient> server_;
  const std::unique_ptr<client::Router> router_;
};

}  // namespace leasekv
