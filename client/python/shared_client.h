#pragma once

#include "client/client_impl.h"
#include "client/python/pending.h"

namespace leasekv::python {

// A LocalCache for each process that uses it, so that a forked worker has one too.
class ProcessCache {
 public:
  explicit ProcessCache(size_t bytes);

  // Any thread may call it, with or without the GIL.
  std::shared_ptr<LocalCache> Get();

 private:
  const size_t bytes_;
  ForkDetector fork_;
  // The last is this process's. The rest are kept so that it has an address of its own, by which
  // clients know that it is new.
  std::vector<std::shared_ptr<LocalCache>> caches_{1};
};

// The blocking client. Its calls start with the GIL held, and release it while they run.
class SharedClient {
 public:
  // Each call holds this, so that closing the client leaves the calls under way unharmed.
  struct State {
    ~State();

    py::object cancelled;  // None, or a callable as in Options.
    std::multimap<const char*, HostBuffer> registered;
    std::optional<Client::Impl> impl;
  };

  // It does not connect.
  SharedClient(std::string_view address, Options options, std::shared_ptr<ProcessCache> cache,
               py::object cancelled);

  bool is_open() const { return state_ != nullptr; }
  // These two raise if it is not.
  std::shared_ptr<State> state() const;
  client::Context& context() const { return state()->impl->context(); }

  py::object Run(KeyCommand&& command) const;
  py::object Run(PendingPtr pending) const;
  void Register(py::handle object) const;
  void Unregister(py::handle object) const;
  void Close() { state_.reset(); }

 private:
  std::shared_ptr<State> state_ = std::make_shared<State>();
};

[[noreturn]] void RaiseClosed();

}  // namespace leasekv::python
