#pragma once

#include <string>

#include "common/result.h"

namespace leasekv {

// Surrounds calls into OpenSSL that may take its global locks. They must not block, or nest.
//
// A fork waits for them to end, since a child could never take a lock that another thread held.
// They leave the thread's error queue empty, since the user's program would blame its own calls.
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
