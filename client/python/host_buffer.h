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

  py::object owner_;
  std::unique_ptr<Py_buffer, Release> exported_;
  std::span<char> bytes_;
};

// The buffers of one batch.
class HostBuffers {
 public:
  explicit HostBuffers(HostBuffer::Use use) : use_(use) {}

  // Whether it is a list of buffers, rather than one.
  static bool IsList(py::handle object);

  // As HostBuffer::Of, but an address and a length must not be used before CheckAddresses.
  std::span<char> Add(py::handle object);
  std::span<char> Keep(HostBuffer buffer) { return held_.emplace_back(std::move(buffer)).bytes(); }

  // Each check takes a system call, so ranges that share or adjoin pages are checked as one.
  void CheckAddresses();

 private:
  const HostBuffer::Use use_;
  std::vector<HostBuffer> held_;
  std::vector<std::span<char>> unchecked_;
};

}  // namespace leasekv::python
