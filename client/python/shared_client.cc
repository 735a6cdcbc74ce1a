#include "client/python/shared_client.h"

#include <cxxabi.h>
#include <unistd.h>

#include "client/client_impl.h"

namespace leasekv::python {

namespace {

thread_local std::optional<Instant> counted_from;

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

}  // namespace

const std::shared_ptr<LocalCache>& ProcessCache::Get() {
  if (!cache_ || fork_.forked()) {
    fork_ = {};
    Check(LocalCache::Create({.bytes = bytes_}, &cache_));
  }
  return cache_;
}

SharedClient::SharedClient(std::string address, Options options,
                           std::shared_ptr<ProcessCache> cache, py::object cancelled)
    : address_(std::move(address)),
      options_(std::move(options)),
      cache_(std::move(cache)),
      cancelled_(std::move(cancelled)) {
  options_.cancelled = [this] { return IsCancelled(); };
  if (cache_) options_.local_cache = cache_->Get();
  Check(Run([](Client&) { return Status(); }));
}

SharedClient::~SharedClient() {
  [[maybe_unused]] const Client* parents = fork_.forked() ? client_.release() : nullptr;
}

void SharedClient::CountFrom(std::optional<Duration> ago) {
  counted_from = ago ? std::optional(SystemClock().Now() - *ago) : std::nullopt;
}

Instant SharedClient::StartOfCall() { return counted_from ? *counted_from : SystemClock().Now(); }

void SharedClient::RenewTimeout() {
  Client::Impl::Of(*client_).EndCallsBy(SystemClock().Now() + options_.timeout);
}

Status SharedClient::RunAlone(Instant end, const std::function<Status()>& call) {
  if (fork_.forked()) LeaveToParent();
  const std::thread::id self = std::this_thread::get_id();
  if (user_.load(std::memory_order_relaxed) == self) {
    return Error(
        Code::kInvalidArgument,
        "a signal handler used the client whose call it interrupted; give it one of its own");
  }
  PyThreadState* state = PyEval_SaveThread();
  Status status;
  std::exception_ptr thrown;
  std::unique_lock lock(*mutex_, std::try_to_lock);
  Deadline deadline(SystemClock(), lock ? 0ns : end - SystemClock().Now());
  while (!lock && !deadline.Passed() &&
         !lock.try_lock_for(std::min(deadline.Remaining(), Deadline::kCancelInterval)) &&
         !IsCancelled()) {
  }
  if (!lock) {
    status = Error(Code::kDeadlineExceeded,
                   "the call's time ran out behind other threads' calls, and it was not sent; "
                   "check the server, or give each thread a client");
  } else {
    user_.store(self, std::memory_order_relaxed);
    try {
      status = call();
    } catch (const std::exception&) {
      thrown = std::current_exception();
    }
    user_.store({}, std::memory_order_relaxed);
    lock.unlock();
  }
  TakeGil([state] { PyEval_RestoreThread(state); });
  if (PyErr_Occurred() != nullptr) throw py::error_already_set();
  if (thrown) std::rethrow_exception(thrown);
  return status;
}

// An exception stays set for RunAlone to raise.
bool SharedClient::IsCancelled() {
  const bool handles_signals = gettid() == getpid();
  if (!handles_signals && cancelled_.is_none()) return false;
  const PyGILState_STATE state = TakeGil(PyGILState_Ensure);
  bool cancelled = PyErr_Occurred() != nullptr || PyErr_CheckSignals() != 0;
  if (!cancelled && !cancelled_.is_none()) {
    const auto answer = py::reinterpret_steal<py::object>(PyObject_CallNoArgs(cancelled_.ptr()));
    cancelled = !answer || PyObject_IsTrue(answer.ptr()) != 0;
  }
  PyGILState_Release(state);
  return cancelled;
}

Status SharedClient::Prepare(Instant end) {
  LEASEKV_RETURN_IF_ERROR(EnsureOpen(end));
  Client::Impl::Of(*client_).EndCallsBy(end);
  return {};
}

Status SharedClient::EnsureOpen(Instant end) {
  if (closed_) return Error(Code::kInvalidArgument, "the client is closed; open a new one");
  if (client_) return {};
  std::unique_ptr<Client> client;
  LEASEKV_RETURN_IF_ERROR(Client::Impl::Open(options_, address_, end, &client));
  for (const HostBuffer& buffer : registered_)
    LEASEKV_RETURN_IF_ERROR(client->RegisterBuffer(buffer.bytes()));
  client_ = std::move(client);
  return {};
}

// A thread that is gone may have been in the middle of a call, so neither is touched again.
void SharedClient::LeaveToParent() {
  if (cache_) options_.local_cache = cache_->Get();
  [[maybe_unused]] const Client* parents_client = client_.release();
  [[maybe_unused]] const std::timed_mutex* parents_mutex = mutex_.release();
  mutex_ = std::make_unique<std::timed_mutex>();
  user_ = std::thread::id();
  fork_ = {};
}

void SharedClient::Register(HostBuffer buffer) {
  Check(Run([&](Client& client) -> Status {
    LEASEKV_RETURN_IF_ERROR(client.RegisterBuffer(buffer.bytes()));
    registered_.push_back(std::move(buffer));
    return {};
  }));
}

void SharedClient::Unregister(const HostBuffer& buffer) {
  std::list<HostBuffer> ended;  // Destroyed with the GIL held.
  Check(Run([&](Client& client) -> Status {
    LEASEKV_RETURN_IF_ERROR(client.UnregisterBuffer(buffer.bytes()));
    const auto same = [&](const HostBuffer& held) {
      return held.bytes().data() == buffer.bytes().data();
    };
    ended.splice(ended.end(), registered_,
                 std::find_if(registered_.begin(), registered_.end(), same));
    return {};
  }));
}

void SharedClient::Close() {
  // From a signal handler, within a call. What is left goes with the next Close, or with this.
  if (user_.load(std::memory_order_relaxed) == std::this_thread::get_id()) {
    closed_ = true;
    return;
  }
  std::list<HostBuffer> ended;
  Check(RunAlone(Instant::max(), [&] {
    closed_ = true;
    client_.reset();
    options_.local_cache.reset();
    ended.swap(registered_);
    return Status();
  }));
}

}  // namespace leasekv::python
