#include "client/python/shared_client.h"

#include <cxxabi.h>
#include <unistd.h>

#include "client/open.h"

namespace leasekv::python {
namespace {

// An interpreter that is exiting ends a thread that asks for the GIL, by unwinding it. That would
// free Python objects without the GIL, so the thread waits here for the process to end.
template <typename Acquire>
auto TakeGil(Acquire acquire) {
  try {
    return acquire();
  } catch (const abi::__forced_unwind&) {
    while (true) pause();
  }
}

template <typename Call>
auto WithoutGil(Call call) {
  const auto restore = [](PyThreadState* thread) {
    TakeGil([=] { PyEval_RestoreThread(thread); });
  };
  const std::unique_ptr<PyThreadState, decltype(restore)> released(PyEval_SaveThread(), restore);
  return call();
}

// Runs signal handlers, so that Ctrl-C ends a wait. An exception stays set for Block to raise.
bool IsCancelled(py::handle ask) {
  const bool handles_signals = gettid() == getpid();
  if (!handles_signals && ask.is_none()) return false;
  const PyGILState_STATE state = TakeGil(PyGILState_Ensure);
  bool cancelled = PyErr_Occurred() != nullptr || PyErr_CheckSignals() != 0;
  if (!cancelled && !ask.is_none()) {
    const auto answer = py::reinterpret_steal<py::object>(PyObject_CallNoArgs(ask.ptr()));
    cancelled = !answer || PyObject_IsTrue(answer.ptr()) != 0;
  }
  PyGILState_Release(state);
  return cancelled;
}

template <typename Call>
Status Block(const std::shared_ptr<SharedClient::State>& state, Call call) {
  Status status = WithoutGil([&] { return call(*state->impl); });
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  return status;
}

}  // namespace

ProcessCache::ProcessCache(size_t bytes) : bytes_(bytes) {
  Check(LocalCache::Create({.bytes = bytes_}, &caches_.back()));
}

std::shared_ptr<LocalCache> ProcessCache::Get() {
  const std::lock_guard lock(ForkDetector::Mutex());
  if (std::exchange(fork_, {}).forked())
    (void)LocalCache::Create({.bytes = bytes_}, &caches_.emplace_back());
  return caches_.back();
}

// It may wait for its threads, and for leases to be given back.
SharedClient::State::~State() {
  WithoutGil([this] { impl.reset(); });
}

SharedClient::SharedClient(std::string_view address, Options options,
                           std::shared_ptr<ProcessCache> cache, py::object cancelled) {
  client::CacheSource source;
  if (cache) source = std::bind_front(&ProcessCache::Get, std::move(cache));
  Result<client::Environment> environment = client::NetworkEnvironment(address, options, source);
  Check(environment.status());
  state_->cancelled = std::move(cancelled);
  options.cancelled = std::bind_front(IsCancelled, py::handle(state_->cancelled));
  state_->impl.emplace(std::move(options), std::move(*environment));
}

void RaiseClosed() { Raise(Error(Code::kInvalidArgument, "the client is closed; open a new one")); }

std::shared_ptr<SharedClient::State> SharedClient::state() const {
  if (!state_) RaiseClosed();
  return state_;
}

py::object SharedClient::Run(KeyCommand&& command) const {
  return command.Finish(Block(state(), [&](Client::Impl& impl) {
    if (command.call.command.op != proto::Op::kGet) return impl.Run(command.call, std::nullopt);
    return impl.Get(command.key.view, &command.outcome.value, &command.outcome.info, std::nullopt);
  }));
}

py::object SharedClient::Run(PendingPtr pending) const {
  return pending->Finish(Block(state(), [&](Client::Impl& impl) {
    return impl.Run(std::nullopt, [&](client::Job& job) { return pending->Start(job); });
  }));
}

void SharedClient::Register(py::handle object) const {
  HostBuffer buffer = HostBuffer::Of(object, HostBuffer::Use::kWrite);
  const std::shared_ptr<State> open = state();
  Check(WithoutGil([&] { return open->impl->Register(buffer.bytes()); }));
  open->registered.emplace(buffer.bytes().data(), std::move(buffer));
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
}

void SharedClient::Unregister(py::handle object) const {
  const HostBuffer buffer = HostBuffer::Of(object, HostBuffer::Use::kRead);
  const std::shared_ptr<State> open = state();
  Check(WithoutGil([&] { return open->impl->Unregister(buffer.bytes()); }));
  const auto released = open->registered.extract(buffer.bytes().data());
}

}  // namespace leasekv::python
