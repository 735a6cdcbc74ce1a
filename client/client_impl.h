#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "client/back_off.h"
#include "client/cache/value_cache.h"
#include "client/reader.h"
#include "client/registered_buffers.h"
#include "common/fork.h"
#include "leasekv/client.h"

namespace leasekv {

// Keeps a connection going, and decides what may be tried again. Tests make one with their own
// dialer and clock.
class Client::Impl {
 public:
  struct Get {
    std::string_view key;
    client::Destination value;
    RecordInfo* info;  // May be null.
    Status* status;
  };

  // `cache` may be null, and must outlive this.
  Impl(Options options, std::unique_ptr<client::Dialer> dialer, Clock& clock,
       client::ValueCache* cache = nullptr);
  ~Impl();

  static Impl& Of(Client& client) { return *client.impl_; }

  Clock& clock() const { return clock_; }
  bool IsCancelled() const { return options_.cancelled && options_.cancelled(); }

  Deadline DeadlineFor(std::optional<Duration> timeout) {
    return {clock_, timeout.value_or(options_.timeout),
            options_.cancelled ? &options_.cancelled : nullptr};
  }

  // One attempt.
  Status Connect(Deadline& deadline);

  // Gives every call an outcome. A read is sent again on a new connection; a write never is, and
  // once one's outcome is unknown no later one is sent, since the two could swap places.
  void Execute(std::span<client::Call> calls, Deadline& deadline);

  Status RunOne(client::Call call, std::optional<Duration> timeout, proto::Reply* reply = nullptr) {
    Deadline deadline = DeadlineFor(timeout);
    Execute({&call, 1}, deadline);
    if (reply != nullptr) *reply = call.reply;
    return std::move(call.status);
  }

  bool GetLocal(std::string_view key, std::string* value, RecordInfo* info) {
    if (cache_ == nullptr || fork_.forked() || !cache_->Get(*cache_reader_, key, value, info))
      return false;
    ++counters_.gets;
    ++counters_.local_hits;
    return true;
  }

  // Up to Reader::kMaxLookups keys: from the server's memory where that works, else by request.
  void Fetch(std::span<const Get> gets, Deadline& deadline);

  Status Register(std::span<char> buffer);
  Status Unregister(std::span<char> buffer);
  const client::RegisteredBuffers& buffers() const { return buffers_; }

  Transport transport() const { return transport_; }
  const std::string& transport_reason() const { return transport_reason_; }
  const Counters& counters() const { return counters_; }

 private:
  void LeaveToParent();
  Status Reconnect(Deadline& deadline);
  void Disconnect(const Status& why);
  void OnHit(const Get& get, const RecordInfo& info);
  void FetchByRequest(std::span<const Get* const> gets, Deadline& deadline);

  const Options options_;
  const std::unique_ptr<client::Dialer> dialer_;
  Clock& clock_;
  client::ValueCache* cache_;
  client::ValueTable::Reader* const cache_reader_;
  Counters counters_;
  Transport transport_ = Transport::kTcp;
  std::string transport_reason_;

  client::RegisteredBuffers buffers_;
  ForkDetector fork_;
  std::unique_ptr<client::Connection> connection_;
  std::optional<client::Reader> reader_;  // Only on a transport with READs.

  Status last_failure_;
  client::BackOff back_off_;

  std::vector<client::Lookup> lookups_{client::Reader::kMaxLookups};
  std::vector<const Get*> unanswered_;
  std::vector<client::Call> calls_;
};

}  // namespace leasekv
