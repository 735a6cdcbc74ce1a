#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "common/clock.h"
#include "common/cluster/address.h"

namespace leasekv::cluster {

// POSTs to etcd's gateway over persistent connections. Not thread-safe, except for Interrupt and
// Stop.
class Http {
 public:
  struct Request {
    std::string url;
    std::string body;
    std::string token;
    Duration timeout;
    // If set, gets the reply line by line. If it or `go_on` returns false, Post ends with success.
    std::function<bool(std::string_view)> on_line;
    std::function<bool()> go_on;  // Polled during the request, and at once after Interrupt.
  };
  struct Response {
    long status = 0;
    std::string body;
  };

  explicit Http(const EtcdOptions& options);
  Http(const Http&) = delete;
  Http& operator=(const Http&) = delete;
  ~Http();

  // Fails with kDeadlineExceeded if the time runs out.
  Result<Response> Post(const Request& request);

  // While `deadline` is not null, requests also end when it passes.
  void LimitTo(Deadline* deadline) { deadline_ = deadline; }
  bool HasTimeLeft() const { return !stopped_ && deadline_ != nullptr && !deadline_->Passed(); }

  bool IsOutOfTime() const { return stopped_ || (deadline_ != nullptr && deadline_->Passed()); }

  // `timeout`, or less if that many requests must fit before the deadline.
  Duration ShareOf(Duration timeout, size_t requests) const {
    return deadline_ == nullptr
               ? timeout
               : std::min(timeout, deadline_->timeout() / static_cast<int64_t>(requests));
  }

  // Any thread may call these. After Stop every request fails at once.
  void Interrupt();
  void Stop();
  bool stopped() const { return stopped_; }

 private:
  struct Handles;

  const std::unique_ptr<Handles> handles_;
  Deadline* deadline_ = nullptr;
  std::atomic<bool> stopped_ = false;
};

}  // namespace leasekv::cluster
