#pragma once

#include <list>
#include <mutex>
#include <thread>

#include "client/python/host_buffer.h"
#include "common/clock.h"
#include "common/fork.h"
#include "leasekv/client.h"

namespace leasekv::python {

// A LocalCache for each process that uses it, so that a forked worker has one too. Needs the GIL.
class ProcessCache {
 public:
  explicit ProcessCache(size_t bytes) : bytes_(bytes) { Get(); }

  const std::shared_ptr<LocalCache>& Get();

 private:
  const size_t bytes_;
  ForkDetector fork_;
  std::shared_ptr<LocalCache> cache_;
};

// A Client as Python expects an object to be: any thread may use it, Ctrl-C ends its waits, and it
// works after fork, whatever other threads were doing then. Calls start with the GIL held.
class SharedClient {
 public:
  // `cancelled` is None, or a callable as in Options.
  SharedClient(std::string address, Options options, std::shared_ptr<ProcessCache> cache,
               py::object cancelled);
  ~SharedClient();

  // Runs `call` on the client, alone and without the GIL.
  template <typename Call>
  Status Run(Call call) {
    const Instant end = StartOfCall() + options_.timeout;
    return RunAlone(end, [&] {
      LEASEKV_RETURN_IF_ERROR(Prepare(end));
      return Status(call(*client_));
    });
  }

  // This thread's calls count their time from `ago` before now. With none, each does from its
  // start.
  static void CountFrom(std::optional<Duration> ago);

  void Register(HostBuffer buffer);
  void Unregister(const HostBuffer& buffer);

  // These two are only for use from within Run.
  bool IsCancelled();
  void RenewTimeout();

  void Close();

 private:
  static Instant StartOfCall();
  Status RunAlone(Instant end, const std::function<Status()>& call);
  Status Prepare(Instant end);
  Status EnsureOpen(Instant end);
  void LeaveToParent();

  const std::string address_;
  Options options_;
  const std::shared_ptr<ProcessCache> cache_;
  const py::object cancelled_;
  ForkDetector fork_;

  std::unique_ptr<std::timed_mutex> mutex_ = std::make_unique<std::timed_mutex>();
  std::atomic<std::thread::id> user_;
  bool closed_ = false;
  std::list<HostBuffer> registered_;  // They outlive the client.
  std::unique_ptr<Client> client_;
};

}  // namespace leasekv::python
