#pragma once

#include <memory>
#include <optional>
#include <random>
#include <span>
#include <vector>

#include "client/reader.h"
#include "leasekv/client.h"

namespace leasekv {

// Keeps a connection going, and decides what may be tried again. Tests make one with their own
// dialer and clock.
class Client::Impl {
 public:
  struct Get {
    std::string_view key;
    std::string* value;
    RecordInfo* info;  // May be null.
    Status* status;
  };

  Impl(Options options, std::unique_ptr<client::Dialer> dialer, Clock& clock);
  ~Impl();

  Deadline DeadlineFor(std::optional<Duration> timeout) {
    return {clock_, timeout.value_or(options_.timeout)};
  }

  // One attempt.
  Status Connect(Deadline& deadline);

  // Gives every call an outcome. A read is sent again on a new connection; a write never is.
  void Execute(std::span<client::Call> calls, Deadline& deadline);

  // Up to Reader::kMaxLookups keys: from the server's memory where that works, else by request.
  void Fetch(std::span<const Get> gets, Deadline& deadline);

  Transport transport() const { return transport_; }
  const std::string& transport_reason() const { return transport_reason_; }
  const Counters& counters() const { return counters_; }

 private:
  Status Reconnect(Deadline& deadline);
  void Disconnect(const Status& why);
  void FetchByRequest(std::span<const Get* const> gets, Deadline& deadline);

  const Options options_;
  const std::unique_ptr<client::Dialer> dialer_;
  Clock& clock_;
  Counters counters_;
  Transport transport_ = Transport::kTcp;
  std::string transport_reason_;

  std::optional<client::Connection> connection_;
  std::optional<client::Reader> reader_;  // Only on a transport with READs.

  Status last_failure_;
  Duration back_off_{0};
  Instant next_attempt_;
  std::minstd_rand jitter_;

  std::vector<client::Lookup> lookups_{client::Reader::kMaxLookups};
  std::vector<const Get*> unanswered_;
  std::vector<client::Call> calls_;
};

}  // namespace leasekv
