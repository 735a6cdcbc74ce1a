#pragma once

#include "client/core/operations.h"
#include "client/python/host_buffer.h"

namespace leasekv::python {

// A call that is ready to run, by either API. It owns its arguments and holds their memory in
// place. Its task touches no Python object, so it may run without the GIL; all else needs the GIL.
class Pending {
 public:
  virtual ~Pending() = default;
  virtual client::Task Start(client::Job& job) = 0;
  // Takes the task's status, and returns the call's result or raises its failure.
  virtual py::object Finish(const Status& status) = 0;
};

using PendingPtr = std::unique_ptr<Pending>;

// What became of one key.
struct Outcome {
  Status status;
  std::string value;
  size_t size = 0;  // Of a value that went into the caller's buffers.
  RecordInfo info;
};

// Makes the result of a key that succeeded. A miss or a failed condition gives None.
using Converter = py::object (*)(const Outcome&);
// With this one it gives False.
inline py::object AsBool(const Outcome& got) { return py::bool_(got.status.ok()); }

inline py::object ResultOrRaise(const Outcome& outcome, Converter convert) {
  const Code code = outcome.status.code();
  if (code != Code::kNotFound && code != Code::kAlreadyExists && code != Code::kVersionMismatch)
    Check(outcome.status);
  return code == Code::kOk || convert == AsBool ? convert(outcome) : py::object(py::none());
}

// A write's options, with the key that they refer to.
struct OwnedWriteOptions {
  WriteOptions options;
  py::object after;
};

// One command on one key. The blocking API runs its Call directly, and so allocates nothing.
struct KeyCommand final : Pending {
  KeyCommand(proto::Op op, Converter converter, py::handle given_key, HostBuffer given_value = {},
             OwnedWriteOptions given_options = {}, uint64_t version = 0)
      : key(given_key),
        write(std::move(given_options)),
        value(std::move(given_value)),
        convert(converter),
        call(client::WriteCall(op, {key.view, value.view()}, write.options, version,
                               &outcome.value)) {}
  KeyCommand(KeyCommand&&) = delete;

  client::Task Start(client::Job& job) override { return client::RunCall(job, call); }
  py::object Finish(const Status& status) override {
    outcome.status = status;
    if (call.done()) outcome.info = call.info();  // Else the local cache has answered.
    return ResultOrRaise(outcome, convert);
  }

  const Key key;
  const OwnedWriteOptions write;
  const HostBuffer value;
  const Converter convert;
  Outcome outcome;
  client::Call call;
};

}  // namespace leasekv::python
