#pragma once

#include <string>

#include "common/result.h"

namespace leasekv {

// A scope guard for OpenSSL calls that may take its global locks. Guards must not block or nest.
//
// fork waits until no guard exists, since the child could never take a lock that another thread
// held. A guard also clears the thread's error queue, or the application would see our errors as
// its own.
class OpenSslCall {
 public:
  OpenSslCall();
  OpenSslCall(const OpenSslCall&) = delete;
  OpenSslCall& operator=(const OpenSslCall&) = delete;
  ~OpenSslCall();
};

// Why the last call failed. It empties the error queue.
std::string TakeOpenSslError();

// For a failure on this side, before any byte is sent.
Status CannotStartTls();

}  // namespace leasekv
