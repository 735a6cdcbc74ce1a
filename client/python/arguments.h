#pragma once

// Between Python's values and the library's. Everything here needs the GIL.

#include <pybind11/pybind11.h>

#include <string_view>

#include "common/clock.h"
#include "common/result.h"

namespace leasekv::python {

namespace py = pybind11;

// Raises the status as one of leasekv.errors. `keys` are those of a batch that failed.
[[noreturn]] void Raise(const Status& failure, const py::list& keys = py::list());

inline void Check(const Status& status) {
  if (!status.ok()) Raise(status);
}

std::string TypeName(py::handle object);

// Of a bytes, or of a str as UTF-8. It lasts as long as the object.
std::string_view KeyOf(py::handle key);

Duration DurationOf(double seconds);

// A key that keeps its object alive.
struct Key {
  explicit Key(py::handle key)
      : object(py::reinterpret_borrow<py::object>(key)), view(KeyOf(key)) {}

  py::object object;
  std::string_view view;
};

}  // namespace leasekv::python
