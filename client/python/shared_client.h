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
    return RunAlone(options_.timeout, [&] {
      LEASEKV_RETURN_IF_ERROR(EnsureOpen());
      return Status(call(*client_));
    });
  }

  void Register(HostBuffer buffer);
  void Unregister(const HostBuffer& buffer);
  bool IsCancelled();  // Only from within Run.

  void Close();

 private:
  Status RunAlone(Duration timeout, const std::function<Status()>& call);
  Status EnsureOpen();
  void LeaveToParent();

  const std::string address_;
  Options options_;
  const std::shared_ptr<ProcessCache> cache_;
  const py::object cancelled_;
  ForkDetector fork_;

  std::unique_ptr<std::timed_mutex> mutex_ = std::make_unique<std::timed_mutex>();
  std::atomic<std::thread::id> user_;
  std::optional<Deadline>
      late_call_;  // Of a call that has spent some of its time waiting its turn.
  bool closed_ = false;
  std::list<HostBuffer> registered_;  // They outlive the client.
  std::unique_ptr<Client> client_;
};

}  // namespace leasekv::python
