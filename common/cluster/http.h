#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <string>

#include "common/clock.h"
#include "common/cluster/address.h"

namespace leasekv::cluster {

// POSTs to etcd's gateway, over connections that it keeps. One thread at a time, but for Stop.
class Http {
 public:
  struct Request {
    std::string url;
    std::string body;
    std::string token;
    Duration timeout;
    // If set, it takes the reply line by line. False, from either, ends the request as a success.
    std::function<bool(std::string_view)> on_line;
    std::function<bool()> go_on;  // Asked after Nudge.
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

  // While it is set, requests also end at this deadline.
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
  void Nudge();
  void Stop();
  bool stopped() const { return stopped_; }

 private:
  struct Handles;

  const std::unique_ptr<Handles> handles_;
  Deadline* deadline_ = nullptr;
  std::atomic<bool> stopped_ = false;
};

}  // namespace leasekv::cluster
