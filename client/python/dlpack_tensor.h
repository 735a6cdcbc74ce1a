#pragma once

#include <span>

#include "client/python/arguments.h"

namespace leasekv::python {

// The host memory of an object that has __dlpack__.
struct DlpackTensor {
  enum class Access { kWritable, kReadOnly, kCopy, kUnknown };

  // It raises for a GPU's memory.
  static DlpackTensor Of(py::handle object);

  py::object capsule;  // It is left unconsumed, so that dropping it frees what it holds.
  std::span<char> bytes;
  bool contiguous = true;
  Access access = Access::kUnknown;
};

}  // namespace leasekv::python
