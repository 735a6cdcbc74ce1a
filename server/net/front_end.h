#pragma once

#include "common/result.h"
#include "common/transport/pollable.h"
#include "proto/server_time.h"

namespace leasekv::server {

// Speaks one protocol with one client, and passes its requests to the Engine.
//
// It takes a request only when there is room for the reply, so a client that does not read its
// replies stops being served and costs no more memory.
class FrontEnd {
 public:
  // Closing at once could destroy the reply that says why.
  static constexpr Duration kRefusalLinger = 1s;

  enum class Activity {
    kIdle,     // Nothing to do until the link has news.
    kBusy,     // Did some work, and may have more.
    kWaiting,  // The engine is not ready. Serve again soon.
  };

  virtual ~FrontEnd() = default;

  virtual Pollable& link() = 0;

  // Does a bounded amount of work.
  virtual Activity Serve() = 0;

  // Called a few times a second, whether or not there is work.
  virtual void Tick() = 0;

  // Ok while the connection should go on. kUnavailable is an ordinary end.
  virtual Status Verdict(proto::ServerTime now) const = 0;
};

}  // namespace leasekv::server
