#pragma once

#include "client/python/pending.h"

namespace leasekv::python {

// Adds the class AtomicWrite.
void DefineAtomicWrite(py::module_& module);

// `writes` gives objects of that class.
PendingPtr WriteAtomically(py::handle writes);

}  // namespace leasekv::python
