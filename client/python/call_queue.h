#pragma once

#include "client/python/shared_client.h"

namespace leasekv::python {

// Runs a client's calls for one event loop, and names each by a ticket. Nothing here waits or
// releases the GIL, so the GIL guards it. A child that inherits it leaves it untouched.
class CallQueue {
 public:
  explicit CallQueue(const SharedClient& client);
  ~CallQueue() { Close(); }

  int descriptor() const { return events_ ? events_->descriptor() : -1; }
  bool inherited() const { return fork_.forked(); }

  // The calls that start before the next Poll are sent together.
  uint64_t Start(PendingPtr pending);
  // For when the descriptor is readable. Returns the calls that have ended.
  std::vector<uint64_t> Poll();
  // Returns or raises the result of such a call, and forgets it.
  py::object Take(uint64_t ticket);
  // Forgets a call, if it is known. After this its buffers are not used.
  void Drop(uint64_t ticket);
  void Close();

 private:
  struct Running : client::Job {
    using Job::Job;
    uint64_t ticket = 0;
    PendingPtr pending;
  };

  bool usable() const { return events_ && !inherited(); }

  const ForkDetector fork_;
  std::shared_ptr<SharedClient::State> state_;
  std::unique_ptr<client::EventQueue> events_;
  // A call leaves this before it is destroyed, since freeing its arguments can run Python code.
  std::unordered_map<uint64_t, Running> running_;
  uint64_t last_ticket_ = 0;
};

}  // namespace leasekv::python
