#pragma once

#include "client/python/shared_client.h"

namespace leasekv::python {

// Adds Client.get_or_load, and _LoadTurn, of whose steps AsyncClient makes its own.
void BindLoading(py::module_& module, py::class_<SharedClient>& client);

}  // namespace leasekv::python
