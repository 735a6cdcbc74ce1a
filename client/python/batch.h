#pragma once

#include "client/python/pending.h"

namespace leasekv::python {

// What a batch does with each of its keys.
struct BatchCommand {
  // What comes with each key: nothing, a value, or the buffers that together hold its value.
  enum class With { kNothing, kValue, kBuffers };

  proto::Op op;
  Converter convert;
  With with = With::kNothing;
  OwnedWriteOptions write;
};

PendingPtr BatchOfKeys(const BatchCommand& command, py::handle keys);
// From a mapping, or from pairs.
PendingPtr BatchOfItems(const BatchCommand& command, py::handle items);
PendingPtr BatchOfRows(const BatchCommand& command, py::handle keys, py::handle rows);
// Its result is that of the key, and not a list.
PendingPtr BatchOfOne(const BatchCommand& command, py::handle key, py::handle buffers);

std::vector<Key> KeysOf(py::handle keys);

}  // namespace leasekv::python
