#include "client/python/arguments.h"

#include <cmath>

namespace leasekv::python {

void Raise(const Status& failure, const py::list& keys) {
  const std::string text =
      failure.message().empty() ? failure.ToString() : std::string(failure.message());
  const py::object error = py::module_::import("leasekv.errors")
                               .attr("_make")(static_cast<int>(failure.code()), text, keys);
  PyErr_SetObject(py::type::handle_of(error).ptr(), error.ptr());
  throw py::error_already_set();
}

std::string TypeName(py::handle object) { return Py_TYPE(object.ptr())->tp_name; }

std::string_view KeyOf(py::handle key) {
  if (PyBytes_Check(key.ptr()))
    return {PyBytes_AS_STRING(key.ptr()), static_cast<size_t>(PyBytes_GET_SIZE(key.ptr()))};
  if (!PyUnicode_Check(key.ptr()))
    throw py::type_error("a key must be str or bytes, not " + TypeName(key));
  Py_ssize_t size = 0;
  const char* text = PyUnicode_AsUTF8AndSize(key.ptr(), &size);
  if (text == nullptr) throw py::error_already_set();
  return {text, static_cast<size_t>(size)};
}

Duration DurationOf(double seconds) {
  constexpr double kPastEveryLimit = 1e9;
  if (std::isnan(seconds) || seconds < 0)
    Raise(Error(Code::kInvalidArgument, "a time must be a number of seconds from 0"));
  return Duration(static_cast<int64_t>(std::ceil(std::min(seconds, kPastEveryLimit) * 1e9)));
}

}  // namespace leasekv::python
