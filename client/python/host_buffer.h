#pragma once

#include <span>
#include <vector>

#include "client/python/arguments.h"

namespace leasekv::python {

// A Python object's memory, which stays in place for as long as this lives. Making and destroying
// one needs the GIL; moving and using it does not.
class HostBuffer {
 public:
  enum class Use { kRead, kWrite };

  // From the buffer protocol, DLPack, or a pair of an address and a length.
  static HostBuffer Of(py::handle object, Use use);

  // The same, or for a list of those, one for each.
  static std::vector<HostBuffer> AllOf(py::handle objects, Use use);

  // From the buffer protocol, or a str as UTF-8.
  static HostBuffer OfValue(py::handle value);

  std::span<char> bytes() const { return bytes_; }
  std::string_view view() const { return {bytes_.data(), bytes_.size()}; }

 private:
  struct Release {
    void operator()(Py_buffer* exported) const;
  };

  void Export(py::handle object, Use use);
  void Borrow(py::handle object, Use use);
  void Point(py::handle pair, Use use);

  py::object owner_;
  std::unique_ptr<Py_buffer, Release> exported_;
  std::span<char> bytes_;
};

}  // namespace leasekv::python
